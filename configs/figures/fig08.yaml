# Least sum power as the cluster moves along the diagonal between two RRHs.
version: 1
objective: min_power
target_sindr: 15
draws: 3
estimation: {kind: pilots, pilot_power_dbm: 25}
sweep:
  key: scenario.centre_distance
  values: [7.07, 20, 35, 50, 70.71, 91.42, 106.42, 121.42, 134.35]
  title: "Fig. 8: min-power with dither"
  x_label: Distance from the reference RRH to the cluster's centre [m]
  y_label: Sum power [dBm]
  curves:
    BMRC, target 15, BCD: {receiver: bmrc, target_sindr: 15, method: bcd}
    BMRC, target 35, BCD: {receiver: bmrc, target_sindr: 35, method: bcd}
    BMMSE, target 15, BCD: {receiver: bmmse, target_sindr: 15, method: bcd}
    BMMSE, target 35, BCD: {receiver: bmmse, target_sindr: 35, method: bcd}
    BMRC, target 15, default solver: {receiver: bmrc, target_sindr: 15, method: auto}
    BMRC, target 35, default solver: {receiver: bmrc, target_sindr: 35, method: auto}
    BMMSE, target 15, default solver: {receiver: bmmse, target_sindr: 15, method: auto}
    BMMSE, target 35, default solver: {receiver: bmmse, target_sindr: 35, method: auto}
  quick: {draws: 1, solver.factor: 1.3, solver.fine_tune: false, sweep.values: [7.07, 70.71, 134.35]}
