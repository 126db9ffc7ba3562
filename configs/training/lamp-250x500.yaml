# LAMP: soft-threshold AMP with a learned matched filter, and a few scalars for each layer.
# The loss is linear, since a mean of decibels would give up the densest blocks for the typical ones.
version: 1
data:
  scenario: real-250x500
  batch_size: 128
  steps_per_epoch: 100
  validation_sequences: 512
  test_sequences: 512
network:
  denoiser: soft
  iteration: amp
  num_layers: 12
  side_information: none
  trainable: [true, matched_filter]
model:
  loss: {nmse: 1000}
  inner_weight: 0.03
  learning_rate: 0.03
  rate_factors: {matched_filter: 0.06}
trainer:
  max_epochs: 4
  gradient_clip_val: 1
