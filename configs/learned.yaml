# The shipped duality network for beamforming: checkpoints/learned.pt.
format_version: 1
model:
  checkpoint: train/learned-wide.pt
  learning_rate: 0.001
  depths: [7, 14, 7, 14, 28]
data:
  batch_size: 8
  evaluation_samples: 64
  # The controller of the earlier stages serves plain low percentiles, so this trains the other.
  utility: [sum, sum, sum, geomean, pf, alpha_fair(2), sum + 10*slqp(25%), slqp(75%), mean(per_cell(min))]
  train:
    - weight: 2
      users_per_cell: [2, 3, 5]
      tx_antennas: [4, 8, 8]
      rx_antennas: [1, 2, 2, 2, 4]
      spacing_m: [200, 500, 500, 500, 2000]
      shadowing_db: [0, 0, 8]
    # Line of sight and channels of low rank.
    - weight: 1
      users_per_cell: [1, 2, 3]
      spacing_m: [200, 500, 1000]
      paths: [0, 1, 2, 4]
      rician_factor: [0, 1, 10, 100]
    # One cell, at median SNRs up to 50 dB.
    - weight: 1
      cells: 1
      users_per_cell: [2, 4, 8, 12, 20]
      tx_antennas: [2, 4, 8, 16, 32]
      rx_antennas: [1, 2]
      spacing_m: [45, 70, 100, 200, 500, 2000]
      tx_correlation: [0, 0.8]
    # Other settings.
    - &small
      weight: 0.7
      users_per_cell: [2, 3]
      spacing_m: [300, 500, 500, 1500]
      streams: 2
      utility: [slqp(10%), slqp(10%), slqp(25%), sum, pf]
    - {<<: *small, streams: 1, bands: [2, 3], users_per_cell: [2, 3], tx_antennas: 4}
    - {<<: *small, weight: 1.2, streams: 1, users_per_cell: [3, 5], max_antenna_power: [2.5, 2.5, 3]}
    - {<<: *small, weight: 0.3, streams: 1, csi_error: [0.01, 0.05, 0.2], snr_gap_db: [0, 0, 4], utility: [sum, pf]}
    - {<<: *small, weight: 1.2, streams: 1, users_per_cell: [3, 5], rx_antennas: [1, 2, 2], uplink: true}
    - weight: 1
      preset: cell-free
      cells: [9, 16, 25]
      side_m: [300, 500]
      total_users: [6, 10, 16]
      tx_antennas: [2, 4]
      cluster_size: [0, 0, 4]
      uplink: [false, false, false, true]
      utility: [slqp(count=1), slqp(10%), slqp(10%), slqp(25%), sum, pf]
  validation:
    paper: {utility: slqp(5%)}
    dense: {preset: dense, utility: slqp(10%)}
    urban: {cells: 19, users_per_cell: 2, spacing_m: 500, shadowing_db: 8, tx_correlation: 0.9, rx_correlation: 0.5, association: strongest, utility: slqp(5%)}
    sparse: {preset: dense, paths: 2, rician_factor: 3, utility: slqp(10%)}
    strong: {cells: 1, users_per_cell: 8, spacing_m: 100, utility: sum}
    sum: {preset: dense, utility: sum}
    cells: {preset: dense, utility: mean(per_cell(min))}
    streams: {preset: dense, streams: 2, utility: slqp(10%)}
    antennas: {preset: dense, max_antenna_power: 2.5, utility: slqp(10%)}
    uplink: {preset: dense, uplink: true, utility: slqp(10%)}
    cell_free: {preset: cell-free, cells: 25, side_m: 500, total_users: 10, utility: slqp(10%)}
baselines: [matched-filter]
trainer:
  max_steps: 700
  val_check_interval: 175
