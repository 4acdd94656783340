# Two unrolled SGqP-WMSE steps, trained through the reference back end on one small cell.
format_version: 1
model:
  kind: unrolled-wmse
  layers: 2
  start: scalars
  backend: cvxpylayers
  learning_rate: 0.05
data:
  batch_size: 4
  evaluation_samples: 16
  utility: slqp(count=2)
  train:
    - {preset: dense, cells: 1, users_per_cell: 4, tx_antennas: 4}
trainer:
  max_steps: 30
  val_check_interval: 10
  log_every_n_steps: 5
