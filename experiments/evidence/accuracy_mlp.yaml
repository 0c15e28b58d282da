# Study 1 on the MLP. Three trials a method.
version: 1
data: {name: fashion_mnist, root: data, batch_size: 128}
model: {name: mlp}
train: {epochs: 5, schedule: cosine, gap_samples: 0, log_every: 1000}
optimizer:
  nesterov: true
  groups:
    - {match: "*.bias", constraint: null}
sweep:
  grid:
    - optimizer: {name: sgd, lr: [0.02, 0.05, 0.12], weight_decay: 0.0005}
    - optimizer: {name: adamw, lr: [0.0008, 0.002, 0.005], weight_decay: 0.1}
    - optimizer: {name: muon, lr: [0.002, 0.005, 0.012], weight_decay: 0.1}
    - optimizer: {name: projected_sgd, lr: [0.02, 0.05, 0.12], constraint: [{type: l2, scale: 2}]}
    - optimizer:
        lr: [0.02, 0.05, 0.12]
        constraint:
          - {type: l1, scale: 100, scope: row}
          - {type: l2, scale: 100}
          - {type: linf, scale: 100}
          - {type: k_sparse, fraction: 0.05, scale: 100}
          - {type: spectral, scale: 100}
