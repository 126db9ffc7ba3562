# Makes the shipped model soft-m2-l450: the paper's soft threshold, with a few scalars learned in each layer.
version: 1
data:
  scenario: paper-soft-m2
  pilots: 1000
  batch_size: 4
  steps_per_epoch: 50
network:
  denoiser: soft
  num_layers: 10
model:
  loss: {log_error: 1, detection: 30}
  learning_rate: 0.05
trainer:
  max_epochs: 6
