# 98% zeros on a CIFAR-10 CNN. Three trials a method.
version: 1
data: {name: cifar10, root: data, batch_size: 128, flip: true}
model: {name: cnn, channels: [32, 64, 128]}
train: {epochs: 6, schedule: cosine, gap_samples: 0, log_every: 1000}
optimizer:
  nesterov: true
  lr: 0.05
  groups:
    - {match: ["*.bias", "norm*"], constraint: null}
sweep:
  grid:
    - optimizer:
        weight_decay: &trials [0.0005, 0.0015, 0.004]
        name: sgd
        gradual_pruning.sparsity: 0.98
    - optimizer:
        weight_decay: *trials
        step_rule: vertex
        constraint: [{type: k_support, fraction: 0.02, scope: group}]
        sparsify.until: 0.5
