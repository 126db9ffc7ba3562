# Orthogonal AMP on Zadoff-Chu pilots, whose lengths are primes. The draws are those of pilot-lengths.
version: 1
scenario: {preset: paper-mmse-m2, pilots: zadoff_chu, pilot_length: 251}
sweep:
  pilot_length: [229, 239, 251, 257]
sequences: 128
batch_size: 32
first_block: 3
receivers:
  filter, rescue: {side_information: filter, rescue: 1}
  smooth, rescue: {side_information: smooth, rescue: 1}
