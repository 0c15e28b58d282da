# Study 3: whole filters and neurons removed from the CNN. Three trials a method.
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

    - model.init_scale: 0.3
      optimizer:
        groups: [[{match: ["*.bias", "norm*", head.weight], constraint: null}]]
        constraint: [{type: group_k_support, fraction: 0.1, scale: 30}]
        constraint.fraction: [0.05, 0.1, 0.2]
