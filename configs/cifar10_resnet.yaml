# ResNet-20 on CIFAR-10. This config has not been run at full size.
# Its settings are the usual ones for SGD, and are a place to start.
version: 1
seed: 0
data: {name: cifar10, root: data, batch_size: 128, crop: 4, flip: true}
model: {name: resnet}
train: {epochs: 100, schedule: cosine, warmup_epochs: 1}
optimizer:
  name: sfw
  lr: 0.1
  momentum: 0.9
  weight_decay: 5.0e-4
  constraint: {type: l2}
  groups:
    - {match: ["*.bias", "*norm*"], constraint: null, weight_decay: 0}
