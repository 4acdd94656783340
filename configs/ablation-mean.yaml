# The V-updates of unrolled-plain, trained on true channels, for `benchmarks/learned_designs.py`.
format_version: 1
model:
  checkpoint: unrolled-plain
  learning_rate: 0.005
data:
  batch_size: 4
  evaluation_samples: 16
  utility: slqp(count=4)
  robust: mean
  train:
    - preset: dense-pilots
trainer:
  max_steps: 400
  val_check_interval: 100
