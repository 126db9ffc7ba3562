# How short the pilots may be. scripts/benchmarks/pilot_lengths.py makes a table and a plot of these presets.
version: 1
scenario: paper-mmse-m2
sweep:
  pilot_length: [230, 240, 250, 260, 270, 280]
sequences: 128
batch_size: 32
first_block: 3
receivers:
  paper: {damping: 0.05, onsager: matrix, normalize_pilots: false}
  previous: {}
  filter: {side_information: filter}
  filter, rescue: {side_information: filter, rescue: 1}
  smooth: {side_information: smooth}
  smooth, rescue: {side_information: smooth, rescue: 1}
