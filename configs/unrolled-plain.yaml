# The shipped network of learned steps with no duality layers: checkpoints/unrolled-plain.pt.
format_version: 1
model:
  kind: unrolled-mqft
  layers: 3
  start: matched-filter
  learning_rate: 0.01
data:
  seed: 1
  evaluation_seed: 1
  batch_size: 6
  utility: [slqp(count=1), slqp(5%), slqp(10%), slqp(10%), slqp(10%), slqp(25%), slqp(25%), slqp(50%), sum, pf]
  train:
    # The paper's size, from interference-limited to noise-limited.
    - weight: 4
      spacing_m: [300, 500, 500, 500, 1000, 2000, 2000]
    # Other sizes and other fading.
    - weight: 3
      users_per_cell: [1, 2, 3, 4]
      tx_antennas: [2, 4, 8, 16]
      rx_antennas: [1, 2, 2, 4]
      spacing_m: [100, 250, 500, 1000, 2000, 3000]
      shadowing_db: [0, 8]
      tx_correlation: [0, 0, 0.9]
      association: [cell, strongest]
      uneven: [false, true]
    # Every setting, on smaller networks.
    - &small
      weight: 2.5
      users_per_cell: [2, 3]
      tx_antennas: [4, 8]
      spacing_m: [250, 500, 500, 1000, 2000]
      streams: [1, 2]
      bands: [1, 1, 2]
      csi_error: [null, null, null, 0.05]
      max_antenna_power: [null, null, null, 3]
    - {<<: *small, weight: 1, uplink: true, bands: 1, max_antenna_power: null, max_power_dbm: [23, 33]}
    - {weight: 1, cell_free: true, cluster_size: [0, 3], users_per_cell: 2, tx_antennas: [2, 4], rx_antennas: [1, 2], spacing_m: [250, 500, 1000]}
    - {weight: 1, power_control: true, users_per_cell: [1, 3, 5], spacing_m: [250, 500, 2000]}
    - {weight: 0.5, users_per_cell: 2, tx_antennas: 4, spacing_m: [250, 500], min_rate: [0.2, 0.5, 1], utility: [sum, slqp(50%)]}
    - {weight: 0.5, users_per_cell: 3, spacing_m: [500, 1000], groups: [[0, 0, 1, 2, 2, 3, 4, 4, 5, 6, 6, 7, 8, 8, 9, 10, 10, 10, 11, 11, 11]]}
  evaluation_samples: 16
  validation:
    dense: {preset: dense, utility: slqp(10%)}
    paper: {utility: slqp(5%)}
    sum: {preset: dense, users_per_cell: 3, tx_antennas: 4, utility: sum}
    streams: {preset: dense, users_per_cell: 2, streams: 2, utility: slqp(10%)}
    uplink: {preset: dense, users_per_cell: 3, uplink: true, utility: slqp(10%)}
baselines: [matched-filter]
trainer:
  max_steps: 5500
  val_check_interval: 500
