# The shipped steps for the designs mean and outage: checkpoints/unrolled-stochastic.pt.
# Their start is the shipped duality network, frozen.
format_version: 1
model:
  kind: unrolled-stochastic
  checkpoint: learned
  learning_rate: 0.004
  start_learning_rate: 0
data:
  batch_size: 6
  robust: [mean, mean, mean, mean, mean, outage(10%), outage(10%), outage(5%), outage(25%)]
  utility: [slqp(count=1), slqp(5%), slqp(10%), slqp(10%), slqp(10%), slqp(10%), slqp(25%), slqp(50%), sum, pf]
  train:
    # The dense network, with a pilot for each user, with shared pilots, and with old estimates.
    - &dense
      weight: 3
      preset: dense-pilots
      pilot_power_dbm: [10, 15, 20, 23, 23, 26, 30, 35, 45]
    - {<<: *dense, weight: 1.5, pilots: [5, 10, 15, 20], pilot_power_dbm: [15, 23, 30, 40]}
    - {<<: *dense, weight: 1.5, ageing: [0.8, 0.9, 0.95, 0.98, 0.995], pilot_power_dbm: [23, 33, 43, 60]}
    # Other sizes and other fading.
    - &other
      <<: *dense
      users_per_cell: [1, 2, 3, 4, 6]
      tx_antennas: [1, 2, 4, 4, 8, 16]
      pilots: [6, 12, 21, 42]
      spacing_m: [200, 500, 500, 1000]
      shadowing_db: [0, 8]
      association: [cell, strongest]
      ageing: [1, 1, 0.95]
    - {<<: *other, weight: 0.5, cells: 1, users_per_cell: [2, 4, 8, 12], tx_antennas: [4, 8, 16, 32]}
    # Other settings, on smaller networks.
    - &small
      <<: *dense
      weight: 1
      users_per_cell: [2, 3]
      tx_antennas: [4, 8]
      rx_antennas: 2
      pilots: [14, 42]
      streams: [1, 1, 2]
    - {<<: *small, weight: 0.8, rx_antennas: 1, streams: 1, bands: [1, 1, 2], max_antenna_power: [null, 2.5, 3], spacing_m: [500, 1000]}
    - {<<: *small, weight: 0.3, rx_antennas: 1, streams: 1, users_per_cell: 2, tx_antennas: 4, tx_correlation: [0.5, 0.9]}
    - {<<: *small, weight: 0.4, rx_antennas: 1, streams: 1, users_per_cell: 2, tx_antennas: 4, uplink: true, max_power_dbm: 23}
    - {weight: 0.4, preset: cell-free, cells: 9, side_m: [300, 600, 1500], total_users: [4, 8], pilots: [4, 8], pilot_power_dbm: [10, 20, 30], cluster_size: [0, 4]}
  evaluation_samples: 32
  validation:
    mean: {preset: dense-pilots, utility: slqp(10%)}
    outage: {preset: dense-pilots, utility: slqp(10%), robust: outage(10%)}
    shared: {preset: dense-pilots, pilots: 15, pilot_power_dbm: 30, utility: slqp(10%)}
    aged: {preset: dense-pilots, ageing: 0.95, pilot_power_dbm: 43, utility: slqp(10%)}
    small: {preset: dense-pilots, users_per_cell: 2, tx_antennas: 4, rx_antennas: 2, utility: slqp(25%)}
trainer:
  max_steps: 5000
  val_check_interval: 1000
