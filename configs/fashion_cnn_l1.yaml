# Fashion-MNIST, each tensor in an ℓ1 ball. A step favours one weight a tensor, so it learns slowly.
version: 1
seed: 0
data: {name: fashion_mnist, root: data, batch_size: 128}
model: {name: cnn}
train: {epochs: 5, schedule: cosine}
optimizer:
  name: sfw
  lr: 0.05
  momentum: 0.9
  constraint: {type: l1, scale: 30}
