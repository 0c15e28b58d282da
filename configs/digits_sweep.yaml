# Three sets and SGD at two learning rates, with three seeds: torchfw sweep digits_sweep
version: 1
data: {name: digits, batch_size: 64}
model: {name: mlp}
train: {epochs: 10, schedule: cosine}
optimizer: {name: sfw, momentum: 0.9}
sweep:
  seeds: [0, 1, 2]
  grid:
    - optimizer.constraint: [l2, linf, {type: k_sparse, fraction: 0.05}]
      optimizer.lr: [0.02, 0.1]
    - optimizer.name: sgd
      optimizer.lr: [0.02, 0.1]
