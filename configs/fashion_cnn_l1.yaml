# Fashion-MNIST, each matrix and kernel in an ℓ1 ball that binds, by the tracking rule.
version: 1
seed: 0
data: {name: fashion_mnist, root: data, batch_size: 128}
model: {name: cnn}
train: {epochs: 5, schedule: cosine}
optimizer:
  name: sfw
  lr: 0.05
  momentum: 0.9
  step_rule: tracking
  constraint: {type: l1, scale: 1}
  groups:
    - {match: ["*.bias", "norm*"], constraint: null}
