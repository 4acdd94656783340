# The shipped graph network for power control: checkpoints/gnn-power.pt.
format_version: 1
model:
  kind: gnn
  learning_rate: 0.004
data:
  batch_size: 12
  utility: [sum, sum, sum, sum, sum, pf, slqp(count=1), slqp(10%), slqp(25%), slqp(50%)]
  train:
    - preset: interference-channel
      cells: [5, 10, 10, 20, 30]
      max_power_dbm: [30, 30, 40, 50]
    - preset: d2d
      cells: [20, 30, 50]
      side_m: [250, 350, 500]
    - preset: power-control-150
      weight: 0.7
      users_per_cell: [1, 2, 3, 5]
      spacing_m: [200, 500, 2000]
      shadowing_db: [0, 8]
      bands: [1, 1, 1, 2]
  validation:
    interference: {preset: interference-channel, utility: sum}
    d2d: {preset: d2d, utility: sum}
    cells: {preset: power-control-150, utility: slqp(25%)}
baselines: [wmmse]
trainer:
  max_steps: 5000
  val_check_interval: 500
