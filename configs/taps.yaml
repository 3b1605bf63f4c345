# What dither gains as the channel gets more taps: the main setup with M = 64, under OFDM.
version: 1
max_power_dbm: 25
draws: 3
scenario: {antennas: 64}
ofdm: {fft_size: 32, taps: 1}
sweep:
  key: ofdm.taps
  values: [1, 2, 4, 8, 16]
  title: M = 64, 32 subcarriers, perfect CSI, 25 dBm cap
  x_label: Equal taps
  log_x: true
  curves:
    BMMSE, dither: {}
    BMMSE, no dither: {dither: false}
    BMRC, dither: {receiver: bmrc}
    BMRC, no dither: {receiver: bmrc, dither: false}
