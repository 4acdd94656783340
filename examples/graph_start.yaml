# Two V-updates after the trained graph network. It goes after graph_network.yaml, whose keys it overrides.
model:
  network:
    class_path: torchpct.nn.Unrolled
    init_args:
      algorithm: mqft
      layers: 2
      start:
        class_path: graph_network.GraphNetwork
        init_args: {width: 32, rounds: 6}
  checkpoint: graph.pt
  learning_rate: 0.003
  start_learning_rate: 0.0005
trainer:
  max_steps: 200
  val_check_interval: 20
