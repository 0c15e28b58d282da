# Fashion-MNIST, each tensor in a K-sparse polytope: a step favours 5% of the weights.
version: 1
seed: 0
data: {name: fashion_mnist, root: data, batch_size: 128}
model: {name: cnn}
train: {epochs: 5, schedule: cosine}
optimizer:
  name: sfw
  lr: 0.05
  momentum: 0.9
  constraint: {type: k_sparse, fraction: 0.05, scale: 30}
