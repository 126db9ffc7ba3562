# Coupled pilots. The draws are those of pilot-lengths.
version: 1
scenario: {preset: paper-mmse-m2, pilots: coupled}
sweep:
  pilot_length: [220, 230, 240, 250]
sequences: 128
batch_size: 32
first_block: 3
receivers:
  previous: {}
  filter, rescue: {side_information: filter, rescue: 1}
  smooth, rescue: {side_information: smooth, rescue: 1}
