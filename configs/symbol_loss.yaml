# Powers, dither and a detector, trained together through the ADCs on the symbols' cross-entropy.
version: 1
max_power_dbm: 25
scenario: {antennas: 64}
estimation: {kind: nmse}
link: {qam_order: 16, max_symbols: 10000}
train:
  task: symbol
  stream: true
  gradient: dither    # or straight_through, bussgang
  layers: 4
  steps: 1000
  batch_size: 4
  symbols: 256
  learning_rate: 0.02
  validation_batches: 8
  test_draws: 32
