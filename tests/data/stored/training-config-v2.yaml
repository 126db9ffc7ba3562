version: 1
data:
  scenario:
    devices: 30
    pilot_length: 12
    antennas: 2
    blocks: 2
    activity_rate:
    - 0.1
    - 0.2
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
    shadowing_db: 0.0
    snr_db:
    - 0.0
    - 10.0
    snr_of: device
    equal_gains: false
    time_correlation: 0.0
    speed_kmh: null
    carrier_hz: 3500000000.0
    block_spacing_s: 0.001
    still_share: 0.0
    fading_file: null
    fading_name: null
    field: complex
    condition_number: null
  pilots: 0
  batch_size: 4
  steps_per_epoch: 3
  validation_sequences: 4
  test_sequences: 4
  seed: 0
  trace: null
  split:
  - 0.7
  - 0.15
  - 0.15
network:
  denoiser: soft
  num_layers: 2
  trainable:
  - true
  - pilots
model:
  loss: null
  inner_weight: 0.0
  schedule: end_to_end
  learning_rate: 0.02
  gradient_blocks: null
  checkpointing: false
  keep_best: true
  rate_factors:
    pilots: 0.3
trainer:
  accelerator: cpu
  devices: 1
  logger: false
  max_epochs: 2
  max_steps: 4
  num_sanity_val_steps: 0
  log_every_n_steps: 1
  enable_model_summary: false
  gradient_clip_val: 10.0
