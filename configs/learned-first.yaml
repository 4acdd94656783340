# The first stage of configs/learned.yaml, on low percentiles alone: train/learned-first.pt.
format_version: 1
model:
  kind: duality
  layers: 32
  width: 32
  general: false
  learning_rate: 0.005
  depths: [7, 14, 7, 28]
data:
  batch_size: 16
  utility: [slqp(count=1), slqp(5%), slqp(5%), slqp(10%), slqp(10%), slqp(10%), slqp(15%), slqp(20%), slqp(25%), slqp(25%), slqp(30%)]
  train:
    # The paper's size, from noise-limited to interference-limited.
    - weight: 4
      spacing_m: [300, 500, 500, 500, 700, 1000, 2000, 2000]
    # Other sizes.
    - weight: 3
      users_per_cell: [1, 2, 2, 3, 4, 6, 7]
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
    - <<: *urban
      cells: 19
      users_per_cell: [1, 2, 2]
      weight: 1
    # One cell.
    - weight: 0.5
      cells: 1
      users_per_cell: [2, 4, 8, 12, 20]
      tx_antennas: [2, 4, 8, 16, 32]
      rx_antennas: [1, 2]
      spacing_m: [200, 500, 1000, 2000]
      tx_correlation: [0, 0.8]
  validation:
    paper: {utility: slqp(5%)}
    paper_25: {utility: slqp(25%)}
    dense: {preset: dense, utility: slqp(10%)}
    small: {users_per_cell: 2, tx_antennas: 4, rx_antennas: 1, utility: slqp(10%)}
    urban: {cells: 19, users_per_cell: 2, spacing_m: 500, shadowing_db: 8, tx_correlation: 0.9, rx_correlation: 0.5, association: strongest, utility: slqp(5%)}
baselines: [matched-filter, rzf]
trainer:
  max_steps: 10000
  val_check_interval: 500
