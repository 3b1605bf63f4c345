# The least sum power that gives every UE its target, on the paper's main setup.
version: 1
objective: min_power
target_sindr: 25      # linear; one value, or one per UE
receiver: bmmse
dither: true
noise_floor_dbm: -95
estimation:
  kind: nmse          # with estimation.nmse, 0.04 by default
