# The mixture denoiser without gains, beside the receivers that have them and the soft threshold.
version: 1
scenario: {preset: paper-mmse-m2}
sweep:
  pilot_length: [300, 270, 250]
sequences: 64
batch_size: 64
seed: 7
reference: filter, told the gains
cpu_time: true
receivers:
  filter, told the gains: {side_information: filter}
  mixture: {denoiser: mixture, side_information: filter, known_gains: false}
  soft: {denoiser: soft, layers: 60}
