version: 1
scenario: {preset: paper-mmse-m2, devices: 60, pilot_length: 14, blocks: 2}
sweep:
  antennas: [1]
sequences: 4
batch_size: 2
seed: 3
receivers:
  SI: {layers: 4, damping: 0.1}
