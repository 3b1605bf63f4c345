# Max-min SINDR against the number of antennas of each RRH.
version: 1
max_power_dbm: 25
draws: 3
estimation: {kind: pilots}
sweep:
  key: scenario.antennas
  values: [64, 128, 256, 512, 1024]
  log_x: true
  title: "Fig. 12: max-min SINDR"
  x_label: Antennas per RRH M
  y_label: Max-min SINDR [linear]
  curves:
    BMRC, no dither, BCD: {receiver: bmrc, dither: false, method: bcd}
    BMRC, dither, BCD: {receiver: bmrc, dither: true, method: bcd}
    BMMSE, no dither, BCD: {receiver: bmmse, dither: false, method: bcd}
    BMMSE, dither, BCD: {receiver: bmmse, dither: true, method: bcd}
    BMRC, no dither, default solver: {receiver: bmrc, dither: false, method: auto}
    BMRC, dither, default solver: {receiver: bmrc, dither: true, method: auto}
    BMMSE, no dither, default solver: {receiver: bmmse, dither: false, method: auto}
    BMMSE, dither, default solver: {receiver: bmmse, dither: true, method: auto}
  quick: {draws: 1, solver.factor: 1.3, sweep.values: [16, 32, 64, 128]}
