# The digits with nine weights in ten at zero, and one magnitude a layer. `make demo` runs this.
version: 1
seed: 0
data: {name: digits, batch_size: 64}
model: {name: mlp}
train: {epochs: 20, schedule: cosine}
optimizer:
  name: sfw
  lr: 0.1
  momentum: 0.9
  nesterov: true
  step_rule: vertex
  constraint: {type: k_sparse, fraction: 0.1}
  sparsify: {until: 0.5}
  groups:
    - {match: "*.bias", constraint: null}
