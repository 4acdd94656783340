# The second stage of configs/learned.yaml, on low percentiles in a wider mix: train/learned-wide.pt.
format_version: 1
model:
  checkpoint: train/learned-first.pt
  general: true
  layers: 128
  learning_rate: 0.0015
  depths: [7, 14, 7, 28]
data:
  batch_size: 16
  evaluation_samples: 256
  utility: [slqp(count=1), slqp(5%), slqp(10%), slqp(10%), slqp(10%), slqp(15%), slqp(25%), slqp(25%), slqp(50%)]
  train:
    # The paper's size, from noise-limited to interference-limited.
    - weight: 6
      spacing_m: [300, 500, 500, 500, 700, 1000, 2000, 2000]
    # Other sizes.
    - weight: 4
      users_per_cell: [1, 2, 2, 2, 3, 4, 6, 7]
      tx_antennas: [2, 4, 4, 8, 8, 16]
      rx_antennas: [1, 1, 2, 2, 2, 4]
      spacing_m: [200, 350, 500, 800, 1200, 2000, 2000, 3000]
      uneven: [false, false, true]
    # Shadowing, correlated antennas, and uneven or empty cells.
    - &urban
      weight: 1.5
      users_per_cell: [2, 3, 4, 5]
      tx_antennas: [4, 8, 8]
      rx_antennas: [1, 2, 2, 2]
      spacing_m: [150, 250, 500, 800, 1500]
      shadowing_db: [4, 8, 8, 12]
      tx_correlation: [0, 0.5, 0.8, 0.95, 0.99]
      rx_correlation: [0, 0.5, 0.9]
      association: [strongest, strongest, strongest, cell]
    - {<<: *urban, weight: 1, cells: 19, users_per_cell: [1, 2, 2]}
    # Line of sight and channels of low rank.
    - weight: 1.5
      users_per_cell: [2, 3, 5]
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
  validation:
    paper: {utility: slqp(5%)}
    paper_25: {utility: slqp(25%)}
    dense: {preset: dense, utility: slqp(10%)}
    small: {users_per_cell: 2, tx_antennas: 4, rx_antennas: 1, utility: slqp(10%)}
    urban: {cells: 19, users_per_cell: 2, spacing_m: 500, shadowing_db: 8, tx_correlation: 0.9, rx_correlation: 0.5, association: strongest, utility: slqp(5%)}
    sparse: {preset: dense, paths: 2, rician_factor: 3, utility: slqp(10%)}
baselines: [matched-filter]
trainer:
  max_steps: 4500
  val_check_interval: 1500
