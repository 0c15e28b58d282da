version: 1
seed: 0
data:
  name: digits
  batch_size: 32
  val_fraction: 0.1
  test_fraction: 0.2
  split_seed: 0
  subset: 96
  image_size: null
  crop: 0
  flip: false
model:
  name: cnn
  channels:
  - 2
  hidden:
  - 4
  init_scale: 1.0
train:
  epochs: 2
  schedule: cosine
  warmup_epochs: 0.0
  milestones:
  - 0.5
  - 0.75
  gamma: 0.1
  device: cpu
  precision: float32
  log_every: 100
  gap_samples: null
  checkpoint_every: null
optimizer:
  name: sfw
  lr: 0.05
  momentum: 0.9
  nesterov: false
  weight_decay: 0.0
  l1_penalty: 0.0
  constraint:
    type: k_support
    scale: 3.0
    fraction: 0.1
    scope: group
  step_rule: gradient
  sparsify:
    pull: 0.02
    start_fraction: 0.5
    until: 0.9
  groups: []
