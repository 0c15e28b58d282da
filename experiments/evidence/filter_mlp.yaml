# Study 3: whole neurons removed from the MLP. Three trials a method.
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

    - model.init_scale: 0.3
      optimizer:
        groups: [[{match: ["*.bias", head.weight], constraint: null}]]
        constraint: [{type: group_k_support, fraction: 0.1, scale: 30}]
        constraint.fraction: [0.03, 0.06, 0.12]
