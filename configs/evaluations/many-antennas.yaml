# Where light fixed damping fails: 64 antennas, pilots barely longer than the number of active devices.
version: 1
scenario: {antennas: 64, pilot_length: 220, min_distance: 0, blocks: 3}
sequences: 16
batch_size: 2
receivers:
  authors: {damping: 0.05, onsager: matrix, normalize_pilots: false}
  default: {}
