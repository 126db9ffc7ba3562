# Makes the shipped model shadowing-m2-l300. The path gains are off by 8 dB of log-normal shadowing,
# and a small network corrects the prior of the MMSE denoiser.
version: 1
data:
  scenario: {preset: paper-mmse-m2, pilot_length: 300, shadowing_db: 8}
  pilots: 1000
  batch_size: 2
  steps_per_epoch: 50
network:
  denoiser: {class_path: neural, init_args: {base: mmse, hidden: 8}}
  num_layers: 10
model:
  loss: {log_error: 1, detection: 30}
  learning_rate: 0.02
  gradient_blocks: 2
trainer:
  max_epochs: 6
