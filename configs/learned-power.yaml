# The shipped duality network for power control: checkpoints/learned-power.pt.
format_version: 1
model:
  checkpoint: train/learned-power-wide.pt
  learning_rate: 0.002
  depths: [14, 14, 28]
data:
  batch_size: 16
  # The controller of the earlier stages serves plain low percentiles, so this trains the other.
  utility: [sum, sum, pf, geomean, alpha_fair(2), sum + 10*slqp(25%), slqp(75%), mean(per_cell(min))]
  train:
    - &cells
      weight: 3
      preset: power-control-150
      users_per_cell: [1, 2, 3, 5]
      spacing_m: [70, 200, 500, 1000, 2000]
      shadowing_db: [0, 0, 8]
      rician_factor: [0, 0, 10]
      uplink: [false, false, true]
    - <<: *cells
      weight: 1.5
      users_per_cell: [1, 2, 3]
      bands: [2, 3]
      utility: [slqp(count=1), slqp(10%), slqp(25%), sum, pf]
    # Links that all disturb each other about equally.
    - weight: 1
      preset: power-control
      cells: 19
      users_per_cell: 1
      spacing_m: [200, 2000]
      path_loss_exponent: [0, 1, 2]
      max_power_dbm: [-20, 0, 20]
  validation:
    few: {preset: percentile-grid, users_per_cell: 2, utility: slqp(25%)}
    many: {preset: percentile-grid, users_per_cell: 10, utility: slqp(10%)}
    sum: {preset: power-control, spacing_m: 500, users_per_cell: 3, utility: sum}
    fair: {preset: power-control, spacing_m: 500, utility: geomean}
    mixed: {preset: power-control-150, utility: sum + 10*slqp(25%)}
    bands: {preset: power-control, spacing_m: 500, users_per_cell: 3, bands: 3, utility: slqp(10%)}
baselines: [full-power]
trainer:
  max_steps: 600
  val_check_interval: 150
