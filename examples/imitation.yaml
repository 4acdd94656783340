model:
  kind: gnn
  layers: 2
  width: 16
  loss: {import: imitation.loss}
data:
  utility: min
  extras: [label]
  train: [{file: labelled.npz, samples: [0, 1000]}]
  validation: {held_out: {file: labelled.npz, samples: [1000, 1100]}}
  test: {held_out: {file: labelled.npz, samples: [1100, 1200]}}
  evaluation_samples: 100
optimizer: {class_path: AdamW, init_args: {lr: 0.01}}
lr_scheduler: {class_path: CosineAnnealingLR, init_args: {T_max: 300}}
baselines: [auto, rzf]
trainer: {max_steps: 300}
