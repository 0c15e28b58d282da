# Fashion-MNIST, each tensor in an ℓ∞ ball: every weight moves by the sign of its direction.
version: 1
seed: 0
data: {name: fashion_mnist, root: data, batch_size: 128}
model: {name: cnn}
train: {epochs: 5, schedule: cosine}
optimizer:
  name: sfw
  lr: 0.05
  momentum: 0.9
  constraint: {type: linf, scale: 30}
