# Learns the pilots together with the receiver, starting from Gaussian ones. Each pilot keeps its energy.
# L is a prime, so that `--data.scenario.pilots zadoff_chu` can be compared.
version: 1
data:
  scenario: {devices: 200, pilot_length: 61, antennas: 2, blocks: 2}
  batch_size: 16
  steps_per_epoch: 100
  validation_sequences: 64
  test_sequences: 64
network:
  denoiser: soft
  num_layers: 8
  trainable: [true, pilots]
model:
  learning_rate: 0.02
trainer:
  max_epochs: 3
