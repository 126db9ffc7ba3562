version: 1
data:
  scenario:
    devices: 30
    pilot_length: 12
    antennas: 2
    blocks: 2
    activity_rate: 0.15
    persistence: 0.55
    pilots: gaussian
    cell: square
    cell_size: 500.0
    min_distance: 10.0
    path_loss_db: 128.1
    path_loss_slope_db: 36.7
    transmit_power_dbm: 23.0
    noise_density_dbm_hz: -169.0
    bandwidth_hz: 10000000.0
    rician_factor: 0.0
    antenna_correlation: 0.0
    shadowing_db: 4.0
  pilots: 0
  batch_size: 4
  steps_per_epoch: 3
  validation_sequences: 4
  test_sequences: 4
  seed: 0
network:
  denoiser:
    class_path: neural
    init_args:
      base: mmse
      hidden: 2
  num_layers: 2
  trainable:
  - noise_scale
  - output_scale
  - onsager_scale
  - damping
  - step
  - prior_offsets
  - denoiser
  - activity
model:
  loss:
    log_error: 1.0
    detection: 10.0
  inner_weight: 0.1
  schedule: end_to_end
  learning_rate: 0.02
  gradient_blocks: null
  checkpointing: false
trainer:
  max_epochs: 2
  devices: 1
  gradient_clip_val: 10.0
  log_every_n_steps: 1
  num_sanity_val_steps: 0
  enable_model_summary: false
  accelerator: cpu
