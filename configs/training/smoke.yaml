# A small cell and a few steps: shows within seconds that training works.
version: 1
data:
  scenario: {devices: 200, pilot_length: 60, antennas: 2, blocks: 3}
  batch_size: 8
  steps_per_epoch: 15
  validation_sequences: 16
  test_sequences: 32
network:
  denoiser: soft
  num_layers: 5
model:
  learning_rate: 0.05
trainer:
  max_epochs: 4
