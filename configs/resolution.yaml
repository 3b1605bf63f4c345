# Max-min SINDR against the ADCs' resolution on the main setup, exact beside the diagonal approximation.
version: 1
max_power_dbm: 25
draws: 8
estimation: {kind: perfect}
sweep:
  key: adc.bits
  values: [1, 2, 3, 4, 5, 6, 7, 8, inf]
  title: BMMSE, perfect CSI, 25 dBm cap
  x_label: Bits per ADC
  y_label: Max-min SINDR [linear]
  log_y: true
  curves:
    Exact, dither: {}
    Exact, no dither: {dither: false}
    Diagonal, dither: {adc.distortion: diagonal}
    Diagonal, no dither: {adc.distortion: diagonal, dither: false}
