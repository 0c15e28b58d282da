# Fashion-MNIST by SGD with weight decay: the baseline for the other fashion_cnn configs.
version: 1
seed: 0
data: {name: fashion_mnist, root: data, batch_size: 128}
model: {name: cnn}
train: {epochs: 5, schedule: cosine}
optimizer:
  name: sgd
  lr: 0.05
  momentum: 0.9
  weight_decay: 5.0e-4
