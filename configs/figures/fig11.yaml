# Max-min SINDR against the number of UEs, on a circle of radius 10 m that passes under the reference RRH.
version: 1
max_power_dbm: 25
draws: 3
estimation: {kind: pilots}
scenario: {layout: circle, cluster_size: 10}
sweep:
  key: scenario.ues
  values: [2, 4, 6, 8, 10]
  title: "Fig. 11: max-min SINDR"
  x_label: Number of UEs K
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
  quick: {draws: 1, scenario.antennas: 64, solver.factor: 1.3, sweep.values: [2, 6, 10]}
