# Fashion-MNIST, trained once to be pruned to any level: torchfw prune RUN --sparsity 0.9 0.98 0.99
version: 1
seed: 0
data: {name: fashion_mnist, root: data, batch_size: 128}
model: {name: mlp}
train: {epochs: 10, schedule: cosine}
optimizer:
  name: sfw
  lr: 0.04
  momentum: 0.9
  nesterov: true
  step_rule: constant
  constraint: {type: k_support, fraction: 0.015, radius: 18, scope: group}
  sparsify: {pull: 0.02, start_fraction: 0.3, until: 0.5}
  groups:
    - {match: "*.bias", constraint: null, lr: 0.05}
