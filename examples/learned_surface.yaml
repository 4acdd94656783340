model:
  network: learned_surface.Surface
  learning_rate: 0.02
data:
  utility: min
  extras: [to_surface, from_surface]
  train: [{file: surface.npz, samples: [0, 1000]}]
  validation: {held_out: {file: surface.npz, samples: [1000, 1100]}}
  test: {held_out: {file: surface.npz, samples: [1100, 1200]}}
  predict: {file: surface.npz, samples: [1100, 1200]}
  evaluation_samples: 100
baselines: [auto]
trainer: {max_steps: 300}
