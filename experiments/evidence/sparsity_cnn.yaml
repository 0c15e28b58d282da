# Study 2 on the CNN. Seven trials a method.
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
    - optimizer: {name: sgd, lr: 0.05, weight_decay: [0.0005, 0.0015, 0.004]}
    - optimizer: {name: sgd, lr: [0.12, 0.24], weight_decay: [0.0005, 0.0015]}

    # Each of the two is varied to both sides, with the other held.
    - optimizer:
        <<: &penalty {name: sgd, groups.0.weight_decay: 0.0002, lr: 0.12, l1_penalty: 0.00025}
        lr: [0.06, 0.12, 0.24, 0.48]
    - optimizer: {<<: *penalty, l1_penalty: [0.00015, 0.0004]}
    - optimizer: {<<: *penalty, lr: 0.24, l1_penalty: 0.00015}

    - optimizer:
        <<: &sparsify
          step_rule: constant
          groups: [[{match: ["*.bias", "norm*"], constraint: null, lr: 0.05, weight_decay: 0.0002}]]
          constraint: [{type: k_support, fraction: 0.015, radius: 15, scope: group}]
          lr: 0.06
        sparsify: {start_fraction: 0.3, pull: [0.012, 0.018, 0.027]}
    - optimizer:
        <<: *sparsify
        constraint.fraction: [0.012, 0.02]
        sparsify: {start_fraction: 0.3, pull: 0.018}
    - optimizer:
        <<: *sparsify
        lr: [0.06, 0.14]
        groups.0.lr: 0.2
        constraint.radius: 20
        constraint.fraction: 0.018
        sparsify: {start_fraction: 0.3, pull: 0.018}
