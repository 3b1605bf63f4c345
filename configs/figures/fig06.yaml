# Max-min SINDR against the power cap, which also limits the pilots. Heuristic: optimise for BMRC, receive with BMMSE.
version: 1
max_power_dbm: 25
draws: 3
estimation: {kind: pilots}
sweep:
  key: max_power_dbm
  values: [-5, 0, 5, 10, 15, 20, 25]
  title: "Fig. 6: max-min SINDR"
  x_label: Maximum UE power [dBm]
  y_label: Max-min SINDR [linear]
  curves:
    BMRC, no dither, BCD: {receiver: bmrc, dither: false, method: bcd}
    BMRC, dither, BCD: {receiver: bmrc, dither: true, method: bcd}
    BMMSE, no dither, BCD: {receiver: bmmse, dither: false, method: bcd}
    BMMSE, dither, BCD: {receiver: bmmse, dither: true, method: bcd}
    Heuristic, no dither, BCD: {receiver: bmrc, link.detector: bmmse, dither: false, method: bcd}
    Heuristic, dither, BCD: {receiver: bmrc, link.detector: bmmse, dither: true, method: bcd}
    BMRC, no dither, default solver: {receiver: bmrc, dither: false, method: auto}
    BMRC, dither, default solver: {receiver: bmrc, dither: true, method: auto}
    BMMSE, no dither, default solver: {receiver: bmmse, dither: false, method: auto}
    BMMSE, dither, default solver: {receiver: bmmse, dither: true, method: auto}
  quick: {draws: 1, scenario.antennas: 64, solver.factor: 1.3, sweep.values: [-5, 5, 15, 25]}
