# Makes the shipped model neural-m2-l450: a small network sets each threshold. It needs no path gains.
version: 1
data:
  scenario: paper-soft-m2
  pilots: 1000
  batch_size: 2
  steps_per_epoch: 50
network:
  denoiser: {class_path: neural, init_args: {base: soft, hidden: 8}}
  num_layers: 10
model:
  loss: {log_error: 1, detection: 30}
  learning_rate: 0.02
trainer:
  max_epochs: 6
