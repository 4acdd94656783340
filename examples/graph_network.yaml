# Trains the network of graph_network.py. Run it from this folder: torchpct fit --config graph_network.yaml
format_version: 1
model:
  network:
    class_path: graph_network.GraphNetwork
    init_args: {width: 32, rounds: 6}
  learning_rate: 0.003
data:
  utility: slqp(10%)
  train:
    - {preset: dense, users_per_cell: 2, tx_antennas: 4}
baselines: [matched-filter, rzf, auto]
trainer:
  max_steps: 1000
  val_check_interval: 50
