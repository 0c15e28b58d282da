data: {name: digits, subset: 64, batch_size: 32}
model: {name: linear}
train: {epochs: 1, device: cpu}
sweep: {grid: {optimizer.name: [sfw, sgd]}, seeds: [0]}
