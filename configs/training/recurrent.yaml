# Only the recurrent predictor of activity learns. Give it --data.trace FILE, and that trace's devices.
version: 1
data:
  scenario: {devices: 200, pilot_length: 60, antennas: 2, blocks: 24}
  batch_size: 4
  steps_per_epoch: 25
  validation_sequences: 8
  test_sequences: 8
network:
  denoiser: mmse
  num_layers: 10
  side_information: recurrent
  trainable: [side_information]
model:
  loss: {detection: 1}
  learning_rate: 0.02
trainer:
  max_epochs: 4
