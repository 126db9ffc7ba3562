# AMP against orthogonal AMP on Zadoff-Chu pilots.
version: 1
scenario: {preset: paper-mmse-m2, pilots: zadoff_chu, pilot_length: 251}
sequences: 96
batch_size: 24
first_block: 3
receivers:
  AMP: {iteration: amp}
  orthogonal AMP: {iteration: oamp}
