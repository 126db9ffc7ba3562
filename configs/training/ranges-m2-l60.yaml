# One model for many cells: each sequence draws its own SNR, activity rate and persistence.
version: 1
data:
  scenario:
    devices: 200
    pilot_length: 60
    antennas: 2
    blocks: 3
    snr_db: [-10, 20]
    activity_rate: [0.03, 0.17]
    persistence: [0.2, 0.9]
  batch_size: 8
  steps_per_epoch: 100
  validation_sequences: 64
  test_sequences: 64
network:
  denoiser: {class_path: neural, init_args: {base: soft, hidden: 8}}
  num_layers: 8
model:
  loss: {log_error: 1, detection: 30}
  learning_rate: 0.02
trainer:
  max_epochs: 4
