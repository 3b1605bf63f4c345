# The paper's main setup: the largest least SINDR over UE powers and RRH dither.
version: 1
objective: max_min_sindr
receiver: bmmse       # or bmrc
dither: true
method: auto          # or the paper's bcd and gradient
max_power_dbm: 25     # one value, or one per UE
noise_floor_dbm: -95
draws: 1
seed: 0
scenario:
  layout: square      # four UEs on the corners of a square, one of them under the reference RRH
  rrhs: 4
  antennas: 256
  cluster_size: 10    # metres; the paper's b
  distance: 0         # metres; the paper's d_ref
estimation:
  kind: nmse          # or perfect, or pilots through the ADCs
