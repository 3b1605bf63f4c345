# One UE between two RRHs. With dither, sending at the cap is never worse than sending below it, so the
# max-min optimum under a cap is the SNDR at that power with the best dither.
version: 1
method: fixed
max_power_dbm: 0
draws: 32
scenario: {layout: line, rrhs: 2, antennas: 128, ues: 1, distance: 10}
sweep:
  key: max_power_dbm
  values: [-20, -16, -12, -8, -4, 0, 4, 8, 12, 16, 20, 24, 28, 32, 36, 40, 44, 48, 52, 56, 60]
  title: "Fig. 3: two RRHs"
  x_label: UE power [dBm]
  y_label: SNDR [linear]
  curves:
    50 m, no dither: {scenario.distance: 50}
    10 m, no dither: {}
    10 m, dither, BCD: {dither: true, method: bcd}
    10 m, dither, default solver: {dither: true, method: auto}
  quick: {draws: 1, sweep.values: [-20, -12, -4, 4, 12, 20, 28, 36, 44, 52, 60]}
