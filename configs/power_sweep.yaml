# Max-min SINDR against the power cap, over random drops.
version: 1
max_power_dbm: 25
draws: 64
scenario: {layout: random, antennas: 16}
estimation: {kind: nmse}
sweep:
  key: max_power_dbm
  values: [5, 15, 25, 35]
  x_label: Maximum UE power [dBm]
  curves:
    Powers and dither: {}
    Powers alone: {dither: false}
    Full power: {method: fixed}
