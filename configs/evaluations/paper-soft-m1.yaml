# The runs behind the figures detection-soft-m1 and nmse-soft-m1.
version: 1
scenario: paper-soft-m1
sweep:
  pilot_length: [450, 475, 500, 520, 540]
sequences: 96
batch_size: 24
first_block: 3
reference: SI
receivers:
  no SI: {denoiser: soft, side_information: none}
  SI: {denoiser: soft, side_information: previous}
  perfect SI: {denoiser: soft, side_information: perfect, search_thresholds: true}
  known support: {oracle: true}
