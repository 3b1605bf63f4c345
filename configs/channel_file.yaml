# Your own channels. Edit a copy, or pass --file.path=... --file.layout=...
version: 1
objective: max_min_sindr
receiver: bmmse
dither: true
max_power_dbm: 23
noise_floor_dbm: -95
# noise_normalized: true     # if the channels are already divided by the noise
file:
  path: channels.mat         # .mat, .npy, .npz, .h5, .nc, .pt or .csv; relative to this file
  # layout: antenna ue draw  # the file's axes; without it, the command lists what the file holds
  # variable: H              # if the file holds several arrays; H{2} is one cell, and H all of them as the RRHs
  # rrhs: 4                  # if the antenna axis is stacked RRH by RRH
  # ues: [0, 1, 2, 3]        # numbered from 0; all by default
  # draws: "0:10"            # a list or a range; all by default
  # skip_bad_draws: true     # leave out draws with NaN or fill values
  # error_variable: C        # if the channels are estimates: their error variances or covariances
  # error_layout: antenna antenna rrh ue
