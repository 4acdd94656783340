# The shipped unfolded WMMSE for power control: checkpoints/unfolded-wmmse-power.pt.
format_version: 1
model:
  kind: unfolded-wmmse
  learning_rate: 0.004
data:
  batch_size: 16
  utility: sum
  train:
    - preset: interference-channel
      cells: [5, 10, 10, 20, 30]
      max_power_dbm: [30, 30, 40, 50]
    - preset: d2d
      cells: [20, 30, 50]
      side_m: [250, 350, 500]
    - preset: power-control-150
      weight: 0.4
      users_per_cell: [1, 2, 3, 5]
      spacing_m: [200, 500, 2000]
      shadowing_db: [0, 8]
  validation:
    interference: {preset: interference-channel}
    d2d: {preset: d2d}
    cells: {preset: power-control-150, users_per_cell: 3}
baselines: [wmmse]
trainer:
  max_steps: 3000
  val_check_interval: 500
