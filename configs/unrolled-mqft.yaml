# The shipped unrolled network, checkpoints/unrolled-mqft.pt. Its start is the shipped duality network, frozen.
format_version: 1
model:
  kind: unrolled-mqft
  layers: 3
  checkpoint: learned
  learning_rate: 0.005
  start_learning_rate: 0
data:
  seed: 1
  evaluation_seed: 1
  batch_size: 4
  utility: [slqp(count=1), slqp(5%), slqp(10%), slqp(10%), slqp(25%), slqp(50%), sum, pf]
  train:
    - weight: 2
      spacing_m: [300, 500, 500, 2000]
    - weight: 3
      users_per_cell: [2, 3, 4]
      tx_antennas: [4, 8]
      rx_antennas: [1, 2, 2, 4]
      spacing_m: [150, 250, 500, 1000]
      shadowing_db: [0, 8]
      tx_correlation: [0, 0, 0.9]
      association: [cell, strongest]
    - &small
      weight: 2
      users_per_cell: [2, 3]
      tx_antennas: [4, 8]
      spacing_m: [250, 500, 1000]
      streams: [1, 2]
      bands: [1, 1, 2]
      max_antenna_power: [null, null, 3]
    - {<<: *small, weight: 1, uplink: true, bands: 1, max_antenna_power: null}
    - {weight: 1, cell_free: true, cluster_size: [0, 3], users_per_cell: 2, tx_antennas: [2, 4], spacing_m: [250, 500]}
  evaluation_samples: 16
  validation:
    dense: {preset: dense, utility: slqp(10%)}
    sum: {preset: dense, users_per_cell: 3, tx_antennas: 4, utility: sum}
    streams: {preset: dense, users_per_cell: 2, streams: 2, utility: slqp(10%)}
    uplink: {preset: dense, users_per_cell: 3, uplink: true, utility: slqp(10%)}
baselines: [learned]
trainer:
  max_steps: 400
  val_check_interval: 100
