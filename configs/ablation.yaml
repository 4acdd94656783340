# Three unrolled MQFT steps with two scalars each and no controller, for `benchmarks/unrolled.py`.
format_version: 1
model:
  kind: unrolled-mqft
  layers: 3
  start: matched-filter
  step_width: 0
  learning_rate: 0.1
data:
  batch_size: 4
  evaluation_samples: 16
  utility: slqp(10%)
  train:
    - preset: dense
trainer:
  max_steps: 200
  val_check_interval: 50
