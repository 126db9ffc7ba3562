# The MMSE denoiser where its model is right. There is little to learn, so no model is shipped.
version: 1
data:
  scenario: {preset: paper-mmse-m2, pilot_length: 300}
  pilots: 1000
  batch_size: 2
  steps_per_epoch: 50
network:
  denoiser: mmse
  num_layers: 10
model:
  loss: {log_error: 1, detection: 30}
  learning_rate: 0.01
  gradient_blocks: 2
trainer:
  max_epochs: 2
