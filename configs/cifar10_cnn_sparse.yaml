# CIFAR-10, a CNN that ends with 98% of its weights at zero.
version: 1
seed: 0
data: {name: cifar10, root: data, batch_size: 128, flip: true}
model: {name: cnn, channels: [32, 64, 128]}
train: {epochs: 6, schedule: cosine}
optimizer:
  name: sfw
  lr: 0.05
  momentum: 0.9
  nesterov: true
  weight_decay: 5.0e-4
  step_rule: vertex
  constraint: {type: k_support, fraction: 0.02, scope: group}
  sparsify: {until: 0.5}
  groups:
    - {match: ["*.bias", "norm*"], constraint: null}
