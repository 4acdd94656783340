# The first stage of configs/learned-power.yaml, on low percentiles alone: train/learned-power-first.pt.
format_version: 1
model:
  kind: power
  layers: 32
  width: 32
  general: false
  learning_rate: 0.005
  depths: [14, 14, 28]
data:
  batch_size: 16
  utility: [slqp(count=1), slqp(count=1), slqp(5%), slqp(10%), slqp(10%), slqp(15%), slqp(20%), slqp(25%), slqp(25%), slqp(30%)]
  train:
    - weight: 3
      preset: percentile-grid
      users_per_cell: [1, 2, 3, 4, 5, 6, 8, 10]
    - weight: 2
      preset: power-control
      users_per_cell: [1, 2, 3, 5, 8, 12]
      spacing_m: [200, 500, 1000, 2000, 2000, 3000]
      shadowing_db: [0, 0, 4, 8]
      association: [cell, strongest]
      uneven: [false, true]
    - weight: 0.5
      preset: power-control
      cells: [1, 19]
      users_per_cell: [2, 3, 4]
      spacing_m: [200, 500, 1000, 2000]
      shadowing_db: [0, 8]
  validation:
    few: {preset: percentile-grid, users_per_cell: 2, utility: slqp(25%)}
    many: {preset: percentile-grid, users_per_cell: 10, utility: slqp(10%)}
    max_min: {preset: percentile-grid, users_per_cell: 6, utility: slqp(count=1)}
    paper: {preset: power-control, utility: slqp(25%)}
    dense: {preset: power-control, spacing_m: 500, shadowing_db: 8, utility: slqp(10%)}
baselines: [full-power]
trainer:
  max_steps: 2500
  val_check_interval: 250
