# The runs behind the figures detection-soft-m2 and nmse-soft-m2.
version: 1
scenario: paper-soft-m2
sweep:
  pilot_length: [430, 450, 475, 500, 520]
sequences: 96
batch_size: 24
first_block: 3
reference: SI
receivers:
  no SI: {denoiser: soft, side_information: none}
  SI: {denoiser: soft, side_information: previous}
  perfect SI: {denoiser: soft, side_information: perfect, search_thresholds: true}
  known support: {oracle: true}
