# The shipped network for local knowledge: checkpoints/distributed.pt.
format_version: 1
model:
  kind: distributed
  layers: 2
  learning_rate: 0.003
  # The rounds of messages, in turn.
  depths: [0, 2, 1, 0, 2, 6, 3]
data:
  batch_size: 12
  utility: [slqp(count=1), slqp(5%), slqp(10%), slqp(10%), slqp(10%), slqp(10%), slqp(25%), slqp(50%), sum, pf, sum + 10*slqp(25%)]
  train:
    # The dense network, with exact channels and with estimates.
    - {weight: 4, preset: dense, rx_antennas: 1}
    - weight: 2
      preset: dense-pilots
      pilot_power_dbm: [15, 23, 23, 30, 40]
      pilots: [15, 35, 35]
      ageing: [1, 1, 0.95]
      robust: mean
    # Other sizes and other fading.
    - weight: 4
      users_per_cell: [1, 2, 3, 4, 6]
      tx_antennas: [2, 4, 8, 8, 16]
      rx_antennas: [1, 1, 2, 2, 4]
      spacing_m: [150, 300, 500, 1000, 2000]
      shadowing_db: [0, 8]
      tx_correlation: [0, 0, 0, 0.8]
      association: [cell, strongest]
      uneven: [false, false, true]
      csi_error: [null, null, null, 0.05]
    # Cell-free networks, in which each site is a station.
    - &cell_free
      weight: 1.5
      preset: cell-free
      cells: [9, 16, 25]
      side_m: [300, 500, 1000]
      total_users: [6, 10, 16]
      tx_antennas: [2, 4, 4, 8]
      cluster_size: [0, 4, 6]
    - {<<: *cell_free, pilots: [5, 10], pilot_power_dbm: 20}
  evaluation_samples: 32
  validation:
    dense: {preset: dense, rx_antennas: 1, utility: slqp(10%)}
    sum: {preset: dense, rx_antennas: 1, utility: sum}
    pilots: {preset: dense-pilots, utility: slqp(10%), robust: mean}
    antennas: {preset: dense, utility: slqp(10%)}
    cell_free: {preset: cell-free, cells: 25, side_m: 500, total_users: 10, utility: slqp(10%)}
baselines: [local-mmse]
trainer:
  max_steps: 5000
  val_check_interval: 1000
