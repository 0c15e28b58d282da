# Fashion-MNIST with binary weights: one magnitude in each of the large layers.
version: 1
seed: 0
data: {name: fashion_mnist, root: data, batch_size: 128}
model: {name: cnn}
train: {epochs: 5, schedule: cosine}
optimizer:
  name: sfw
  lr: 0.08
  momentum: 0.9
  nesterov: true
  weight_decay: 5.0e-4
  step_rule: vertex
  constraint: {type: linf}
  groups:
    - {match: ["*.bias", "norm*", "conv1.*", "head.*"], constraint: null}
