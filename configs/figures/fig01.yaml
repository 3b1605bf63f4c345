# One UE, 30 m from one RRH. BMMSE with perfect CSI.
version: 1
method: fixed
max_power_dbm: 0
draws: 32
scenario: {layout: line, rrhs: 1, antennas: 128, ues: 1, distance: 30}
sweep:
  key: max_power_dbm
  values: [-20, -18, -16, -14, -12, -10, -8, -6, -4, -2, 0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30, 32, 34, 36, 38, 40]
  title: "Fig. 1: one RRH"
  x_label: UE power [dBm]
  y_label: SNDR [linear]
  quick: {draws: 1, sweep.values: [-20, -16, -12, -8, -4, 0, 4, 8, 12, 16, 20, 24, 28, 32, 36, 40]}
