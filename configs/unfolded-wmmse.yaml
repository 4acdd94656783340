# The shipped unfolded WMMSE for beamforming: checkpoints/unfolded-wmmse.pt.
format_version: 1
model:
  kind: unfolded-wmmse
  learning_rate: 0.004
data:
  batch_size: 8
  evaluation_samples: 32
  utility: sum
  train:
    - weight: 4
      users_per_cell: [2, 3, 5]
      tx_antennas: [4, 8, 8]
      rx_antennas: [1, 2, 2, 4]
      spacing_m: [200, 500, 500, 2000]
      shadowing_db: [0, 0, 8]
    # One cell.
    - cells: 1
      users_per_cell: [2, 4, 8, 16]
      tx_antennas: [2, 4, 8, 16]
      rx_antennas: [1, 2]
      spacing_m: [100, 200, 500, 2000]
    # Pairs with several antennas.
    - &pairs
      weight: 0.5
      preset: interference-channel
      power_control: false
      cells: [5, 10, 20]
      tx_antennas: [2, 4]
      rx_antennas: [1, 2]
      max_power_dbm: [30, 40]
    - {<<: *pairs, preset: d2d, side_m: [200, 300]}
    - {users_per_cell: [2, 3], spacing_m: [300, 500, 1500], streams: [1, 2], bands: [1, 2], uplink: [false, true]}
  validation:
    dense: {preset: dense}
    one_cell: {cells: 1, users_per_cell: 8, spacing_m: 200}
baselines: [wmmse]
trainer:
  max_steps: 2500
  val_check_interval: 500
