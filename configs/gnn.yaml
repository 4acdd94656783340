# The shipped graph network for beamforming: checkpoints/gnn.pt.
format_version: 1
model:
  kind: gnn
  learning_rate: 0.004
data:
  batch_size: 8
  evaluation_samples: 32
  utility: [slqp(count=1), slqp(5%), slqp(10%), slqp(10%), slqp(10%), slqp(25%), slqp(50%), sum, sum, pf]
  train:
    - weight: 4
      users_per_cell: [2, 3, 5, 5]
      tx_antennas: [4, 8, 8]
      rx_antennas: [1, 2, 2, 2, 4]
      spacing_m: [200, 500, 500, 500, 2000]
      shadowing_db: [0, 0, 8]
    # One cell.
    - weight: 0.7
      cells: 1
      users_per_cell: [2, 4, 8, 16]
      tx_antennas: [2, 4, 8, 16]
      rx_antennas: [1, 2]
      spacing_m: [100, 200, 500, 2000]
    # Pairs with several antennas.
    - &pairs
      weight: 0.3
      preset: interference-channel
      power_control: false
      cells: [5, 10, 20]
      tx_antennas: [2, 4]
      rx_antennas: [1, 2]
      max_power_dbm: [30, 40]
    - {<<: *pairs, preset: d2d, side_m: [200, 300]}
    # Other settings.
    - &small
      weight: 0.4
      users_per_cell: [2, 3]
      spacing_m: [300, 500, 1500]
      streams: 2
    - {<<: *small, streams: 1, bands: 2, tx_antennas: 4}
    - {<<: *small, streams: 1, csi_error: [0.01, 0.05, 0.2]}
    - {<<: *small, streams: 1, uplink: true}
  validation:
    dense: {preset: dense, utility: slqp(10%)}
    paper: {utility: slqp(5%)}
    sum: {preset: dense, utility: sum}
baselines: [rzf]
trainer:
  max_steps: 6000
  val_check_interval: 500
