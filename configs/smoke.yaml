# Two unrolled MQFT steps from a trainable start, on a small dense network. Trains in under a minute.
format_version: 1
model:
  kind: unrolled-mqft
  layers: 2
  start: scalars
  learning_rate: 0.05
data:
  batch_size: 8
  utility: slqp(10%)
  train:
    - {preset: dense, users_per_cell: 2, tx_antennas: 4}
baselines: [matched-filter, rzf, mqft]
trainer:
  max_steps: 100
  val_check_interval: 20
