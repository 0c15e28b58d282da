# Sets that bind, on the CNN. Nothing is tuned: every method takes SGD's own rate.
version: 1
data: {name: fashion_mnist, root: data, batch_size: 128}
model: {name: cnn}
train: {epochs: 2, schedule: cosine, gap_samples: 0, log_every: 1000}
optimizer:
  lr: 0.05
  groups:
    - {match: ["*.bias", "norm*"], constraint: null}
sweep:
  grid:
    - optimizer.constraint: [{type: l2, scale: 1}]
    - optimizer.step_rule: tracking
      optimizer.constraint: &projectable
        - {type: l2, scale: 1}
        - {type: linf, scale: 1.5}
        - {type: k_sparse, fraction: 0.05, scale: 0.3}
        - {type: l1, scale: 1, scope: row}
        - {type: l1, scale: 0.5}
    - optimizer.name: projected_sgd
      optimizer.constraint: *projectable
    - optimizer.step_rule: [gradient, tracking]
      optimizer.constraint: [{type: nuclear, scale: 0.5}, {type: spectral, scale: 2}]
