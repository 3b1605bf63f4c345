# One UE on the line between two RRHs 100 m apart. BMMSE with perfect CSI.
version: 1
method: fixed
max_power_dbm: 0
draws: 32
scenario: {layout: line, rrhs: 2, antennas: 128, ues: 1}
sweep:
  key: scenario.distance
  values: [0, 5, 10, 15, 20, 25, 30, 35, 40, 45, 50, 55, 60, 65, 70, 75, 80, 85, 90, 95, 100]
  title: "Fig. 2: two RRHs"
  x_label: Distance to the reference RRH [m]
  y_label: SNDR [linear]
  curves:
    "-5 dBm": {max_power_dbm: -5}
    "7.5 dBm": {max_power_dbm: 7.5}
    "20 dBm": {max_power_dbm: 20}
  quick: {draws: 1, sweep.values: [0, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100]}
