# SER against the power cap for four receivers, at the BMMSE max-min optimum of the main setup.
# Pass the trained detector as --link.checkpoint=runs/detector/last.ckpt
version: 1
max_power_dbm: 25
draws: 4
estimation: {kind: nmse}
link: {simulate: true, min_errors: 100, max_symbols: 50000}
sweep:
  key: max_power_dbm
  values: [-5, 5, 10, 15, 20, 25]
  metric: mean_ser
  title: 16-QAM with dither, M = 256
  x_label: Maximum UE power [dBm]
  curves:
    BMRC: {link.detector: bmrc}
    BMMSE: {link.detector: bmmse}
    Unfolded: {link.detector: unfolded}
    ML: {link.detector: ml}
