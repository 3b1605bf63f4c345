# Max-min SINDR as the cluster moves along the diagonal between two RRHs.
version: 1
max_power_dbm: 25
draws: 3
estimation: {kind: pilots}
sweep:
  key: scenario.centre_distance
  values: [7.07, 20, 35, 50, 70.71, 91.42, 106.42, 121.42, 134.35]
  title: "Fig. 9: max-min SINDR"
  x_label: Distance from the reference RRH to the cluster's centre [m]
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
  quick: {draws: 1, scenario.antennas: 64, solver.factor: 1.3, sweep.values: [7.07, 35, 70.71, 106.42, 134.35]}
