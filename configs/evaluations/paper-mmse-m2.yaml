# The runs behind the figures detection-mmse-m2 and nmse-mmse-m2.
version: 1
scenario: paper-mmse-m2
sweep:
  pilot_length: [240, 250, 260, 270]
sequences: 96
batch_size: 24
first_block: 3
reference: SI
receivers:
  no SI: {side_information: none}
  SI: {side_information: previous}
  perfect SI: {side_information: perfect}
  # With channels independent between blocks, DCS-AMP's filtering mode is the forward filter of the support.
  DCS-AMP: {side_information: filter}
  known support: {oracle: true}
