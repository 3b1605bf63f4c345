# The gradient method under Lightning, on the paper's main setup.
version: 1
objective: min_power
target_sindr: 30
estimation: {kind: nmse}
solver:
  form: augmented     # or the paper's plain Lagrangian
train:
  task: lagrangian
  stream: false       # true: fresh draws at each step, and one setting for them all
  steps: 600
  optimizer: Adam     # any of torch.optim
  learning_rate: 0.12
trainer:              # any option of Lightning's Trainer
  log_every_n_steps: 5
