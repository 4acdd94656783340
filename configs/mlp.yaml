# A fully connected network for the sum-rate of 10 pairs. It takes only the size that it was trained on.
format_version: 1
model:
  kind: mlp
  learning_rate: 0.002
data:
  batch_size: 128
  evaluation_samples: 256
  utility: sum
  train:
    - preset: interference-channel
baselines: [full-power, wmmse]
trainer:
  max_steps: 3000
  val_check_interval: 500
