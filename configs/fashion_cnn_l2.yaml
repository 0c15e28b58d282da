# Fashion-MNIST, each tensor in an ℓ2 ball: the closest to SGD with weight decay.
version: 1
seed: 0
data: {name: fashion_mnist, root: data, batch_size: 128}
model: {name: cnn}
train: {epochs: 5, schedule: cosine}
optimizer:
  name: sfw
  lr: 0.05
  momentum: 0.9
  constraint: {type: l2, scale: 30}
