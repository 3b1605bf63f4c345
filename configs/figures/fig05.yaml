# Least sum power against the target, with dither, on the main setup.
version: 1
objective: min_power
target_sindr: 15
draws: 3
estimation: {kind: pilots, pilot_power_dbm: 25}
sweep:
  key: target_sindr
  values: [5, 10, 15, 20, 25, 30, 35]
  title: "Fig. 5: min-power with dither"
  x_label: Target SINDR [linear]
  y_label: Sum power [dBm]
  curves:
    BMRC, gradient: {receiver: bmrc, method: gradient}
    BMRC, BCD: {receiver: bmrc, method: bcd}
    BMRC, default solver: {receiver: bmrc, method: auto}
    BMMSE, gradient: {receiver: bmmse, method: gradient}
    BMMSE, BCD: {receiver: bmmse, method: bcd}
    BMMSE, default solver: {receiver: bmmse, method: auto}
  quick: {draws: 1, scenario.antennas: 64, solver.factor: 1.3, sweep.values: [2, 6, 10, 13]}
