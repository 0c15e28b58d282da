# Fashion-MNIST, trained once to be pruned to any level: torchfw prune RUN --sparsity 0.9 0.98 0.99
version: 1
seed: 0
data: {name: fashion_mnist, root: data, batch_size: 128}
model: {name: cnn}
train: {epochs: 5, schedule: cosine}
optimizer:
  name: sfw
  lr: 0.06
  momentum: 0.9
  nesterov: true
  step_rule: constant
  constraint: {type: k_support, fraction: 0.015, radius: 15, scope: group}
  sparsify: {pull: 0.027, start_fraction: 0.3, until: 0.5}
  groups:
    - {match: ["*.bias", "norm*"], constraint: null, lr: 0.05, weight_decay: 0.0002}
