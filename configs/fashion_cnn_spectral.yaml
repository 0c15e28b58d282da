# Fashion-MNIST, each matrix and kernel in a spectral-norm ball: steps are orthogonalised.
version: 1
seed: 0
data: {name: fashion_mnist, root: data, batch_size: 128}
model: {name: cnn}
train: {epochs: 5, schedule: cosine}
optimizer:
  name: sfw
  lr: 0.05
  momentum: 0.9
  constraint: {type: spectral, scale: 6}
  groups:
    - {match: ["*.bias", "norm*"], constraint: null}
