# The worst UE's SER against the power cap on the main setup with M = 64.
# Markers are counts, and lines are predictions.
version: 1
max_power_dbm: 25
draws: 2
scenario: {antennas: 64}
estimation: {kind: nmse}
link: {simulate: true, predict: true, min_errors: 100, max_symbols: 200000}
sweep:
  key: max_power_dbm
  values: [0, 5, 10, 15, 20, 25, 30]
  title: 16-QAM with dither, M = 64
  x_label: Maximum UE power [dBm]
  curves:
    Paper's method, BMMSE: {method: bcd}
    SINDR optimum, ML: {link.detector: ml}
    min_ser, ML: {objective: min_ser}
  quick: {draws: 1, scenario.antennas: 32, solver.factor: 1.3, link.max_symbols: 5000, sweep.values: [5, 15, 25]}
