# The second stage of configs/learned-power.yaml, on low percentiles in a wider mix: train/learned-power-wide.pt.
format_version: 1
model:
  checkpoint: train/learned-power-first.pt
  general: true
  layers: 128
  learning_rate: 0.002
  depths: [14, 14, 28]
data:
  batch_size: 16
  evaluation_samples: 256
  utility: [slqp(count=1), slqp(count=1), slqp(5%), slqp(10%), slqp(10%), slqp(15%), slqp(25%), slqp(25%), slqp(50%)]
  train:
    - weight: 4
      preset: percentile-grid
      users_per_cell: [1, 2, 3, 4, 5, 6, 8, 10]
    - weight: 3
      preset: power-control
      users_per_cell: [1, 2, 3, 5, 8, 12]
      spacing_m: [70, 200, 500, 1000, 2000]
      shadowing_db: [0, 0, 8]
      rician_factor: [0, 0, 10]
  validation:
    few: {preset: percentile-grid, users_per_cell: 2, utility: slqp(25%)}
    many: {preset: percentile-grid, users_per_cell: 10, utility: slqp(10%)}
    max_min: {preset: percentile-grid, users_per_cell: 6, utility: slqp(count=1)}
    paper: {preset: power-control, utility: slqp(25%)}
    dense: {preset: power-control, spacing_m: 500, shadowing_db: 8, utility: slqp(10%)}
baselines: [full-power]
trainer:
  max_steps: 1200
  val_check_interval: 400
