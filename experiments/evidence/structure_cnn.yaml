# Sparse, ternary and binary weights on the CNN. Three trials a method.
version: 1
data: {name: fashion_mnist, root: data, batch_size: 128}
model: {name: cnn}
train: {epochs: 5, schedule: cosine, gap_samples: 0, log_every: 1000}
optimizer:
  nesterov: true
  groups:
    - {match: ["*.bias", "norm*"], constraint: null}
sweep:
  grid:
    - optimizer:
        <<: &trials {lr: 0.08, weight_decay: [0.0005, 0.0015, 0.005]}
        name: sgd
    - optimizer: {<<: *trials, name: sgd, gradual_pruning.sparsity: 0.98}
    - optimizer:
        <<: *trials
        step_rule: vertex
        constraint: [{type: k_support, fraction: 0.02, scope: group}]
        sparsify.until: 0.5
    - optimizer:
        <<: *trials
        step_rule: vertex
        constraint: [{type: k_sparse, fraction: 0.1}]
        sparsify.until: 0.5
        groups.0.match: &unquantised [["*.bias", "norm*", "conv1.*", "head.*"]]
    - optimizer: {<<: *trials, step_rule: vertex, constraint: linf, groups.0.match: *unquantised}
