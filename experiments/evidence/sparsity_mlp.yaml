# Study 2 on the MLP. Six trials a method.
version: 1
data: {name: fashion_mnist, root: data, batch_size: 128}
model: {name: mlp}
train: {epochs: 10, schedule: cosine, gap_samples: 0, log_every: 1000}
optimizer:
  nesterov: true
  groups:
    - {match: "*.bias", constraint: null}
sweep:
  grid:
    - optimizer: {name: sgd, lr: 0.05, weight_decay: [0.0005, 0.0015, 0.004]}
    - optimizer: {name: sgd, lr: 0.12, weight_decay: [0.0005, 0.0015]}
    - optimizer: {name: sgd, lr: 0.02, weight_decay: 0.004}

    # Each of the two is varied to both sides, with the other held.
    - optimizer: {name: sgd, lr: [0.06, 0.12, 0.24], l1_penalty: 0.00025}
    - optimizer: {name: sgd, lr: 0.12, l1_penalty: [0.00015, 0.0004, 0.00065]}

    - model.init_scale: 0.1
      optimizer:
        lr: [0.02, 0.05]
        constraint:
          - {type: k_support, fraction: 0.01, radius: 150, scope: group}
          - {type: k_support, fraction: 0.03, radius: 60, scope: group}
    - model.init_scale: 0.1
      optimizer:
        lr: [0.05, 0.12]
        constraint: [{type: k_support, fraction: 0.02, radius: 150, scope: group}]

    - optimizer:
        <<: &sparsify
          step_rule: constant
          groups.0.lr: 0.05
          constraint: [{type: k_support, fraction: 0.02, radius: 18, scope: group}]
          lr: 0.04
        sparsify: {start_fraction: 0.3, pull: [0.014, 0.02, 0.03]}
    - optimizer:
        <<: *sparsify
        constraint.fraction: [0.012, 0.015, 0.025]
        sparsify: {start_fraction: 0.3, pull: 0.02}
