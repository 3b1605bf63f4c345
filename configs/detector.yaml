# UnfoldedDetector. It trains on arrays of up to 128 antennas per RRH and is tested on the main setup's 256.
version: 1
max_power_dbm: 25
estimation: {kind: nmse}
solver: {extra_starts: 0}
link: {qam_order: 16, max_symbols: 40000}
train:
  task: detector
  stream: true
  layers: 4
  steps: 800
  batch_size: 2
  symbols: 512
  learning_rate: 0.02
  validate_every: 100
  validation_batches: 3
  test_draws: 8
  vary:
    scenario.antennas: [64, 128, 128]
    max_power_dbm: [10, 20, 25, 25]
    dither: [true, true, false]
trainer:
  gradient_clip_val: 1.0
