model:
  network: hybrid_precoding.Hybrid
  loss: {import: hybrid_precoding.loss}
  learning_rate: 0.02
data:
  utility: min
  train: [{preset: dense, cells: 1, users_per_cell: 4, tx_antennas: 16, rx_antennas: 1}]
  evaluation_samples: 100
baselines: [auto, rzf]
trainer: {max_steps: 300}
