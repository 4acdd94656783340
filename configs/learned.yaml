# The shipped duality network for beamforming: checkpoints/learned.pt.
format_version: 1
model:
  checkpoint: train/learned-first.pt
  general: true
  layers: 128
  learning_rate: 0.0007
  depths: [7, 14, 7, 14, 28]
data:
  batch_size: 8
  evaluation_samples: 32
  utility: [slqp(count=1), slqp(5%), slqp(10%), slqp(10%), slqp(10%), slqp(25%), slqp(25%), slqp(50%)]
  train:
    # The paper's size, from noise-limited to interference-limited.
    - weight: 3
      spacing_m: [300, 500, 500, 500, 500, 1000, 2000]
    # Other sizes.
    - weight: 1.5
      users_per_cell: [1, 2, 2, 2, 3, 4, 7]
      tx_antennas: [2, 4, 4, 8, 8, 16]
      rx_antennas: [1, 1, 2, 2, 2, 4]
      spacing_m: [200, 500, 800, 1200, 2000, 2000]
      uneven: [false, false, true]
    # Shadowing, correlated antennas, and uneven or empty cells.
    - weight: 1
      cells: [7, 7, 19]
      users_per_cell: [1, 2, 2]
      tx_antennas: [4, 8, 8]
      rx_antennas: [1, 2, 2, 2]
      spacing_m: [150, 250, 500, 800, 1500]
      shadowing_db: [4, 8, 8, 12]
      tx_correlation: [0, 0.5, 0.8, 0.95, 0.99]
      rx_correlation: [0, 0.5, 0.9]
      association: strongest
    # Line of sight and channels of low rank, with and without sectors.
    - &sparse
      weight: 1
      sectors: [1, 1, 3]
      users_per_cell: [1, 2, 2]
      spacing_m: [200, 500, 1000]
      shadowing_db: [0, 6]
      paths: [0, 1, 2, 4]
      rician_factor: [0, 1, 10, 100]
      association: strongest
    # One cell, at SNRs up to 50 dB and more.
    - &strong
      weight: 0.7
      cells: 1
      users_per_cell: [2, 4, 8, 12, 20]
      tx_antennas: [2, 4, 8, 16, 32]
      rx_antennas: [1, 2]
      spacing_m: [70, 100, 200, 500, 2000]
      tx_correlation: [0, 0.8]
    # Other utilities.
    - weight: 2
      users_per_cell: [2, 3, 5]
      tx_antennas: [4, 8, 8]
      spacing_m: [200, 500, 500, 500, 2000]
      utility: [sum, sum, sum, geomean, pf, alpha_fair(2), sum + 10*slqp(25%), slqp(75%), mean(per_cell(min))]
    - {<<: *sparse, weight: 0.5, sectors: 1, utility: [sum, pf, sum + 10*slqp(25%)]}
    - {<<: *strong, weight: 0.7, utility: [sum, sum, pf]}
    # Other settings.
    - &small
      weight: 0.7
      users_per_cell: [2, 3]
      spacing_m: [300, 500, 500, 1500]
      streams: 2
      utility: [slqp(10%), slqp(10%), slqp(25%), sum, pf]
    - {<<: *small, streams: 1, bands: [2, 3], users_per_cell: [2, 3], tx_antennas: 4}
    - {<<: *small, weight: 1.2, streams: 1, users_per_cell: [3, 5], max_antenna_power: [2.5, 2.5, 3]}
    - {<<: *small, weight: 0.4, streams: 1, csi_error: [0.01, 0.05, 0.2], snr_gap_db: [0, 0, 4]}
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
  max_steps: 1400
  val_check_interval: 350
