# scikit-learn's 8×8 digits: no download, and seconds on a CPU. `torchfw train` alone runs this.
version: 1
seed: 0
data: {name: digits, batch_size: 64}
model: {name: mlp}
train: {epochs: 20, schedule: cosine, gap_samples: null}
optimizer:
  name: sfw
  lr: 0.05
  momentum: 0.9
  constraint: {type: l2}
