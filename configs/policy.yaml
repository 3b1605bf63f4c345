# PowerPolicy, trained without labels over random drops and tested at B = 4, M = 16, K = 4.
version: 1
max_power_dbm: 25
receiver: bmmse
scenario: {layout: random, rrhs: 4, antennas: 16, ues: 4}
estimation: {kind: nmse}
train:
  task: policy
  stream: true
  layers: 4
  width: 32
  steps: 10000
  batch_size: 128
  learning_rate: 0.005
  validate_every: 500
  validation_batches: 4
  test_draws: 1000
  vary:
    scenario.rrhs: [2, 4, 4, 4, 4, 6]
    scenario.ues: [2, 4, 4, 4, 4, 6]
    scenario.random_rrhs: [false, false, true]
    max_power_dbm: [15, 25, 25, 25, 30]
trainer:
  gradient_clip_val: 1.0
  log_every_n_steps: 50
