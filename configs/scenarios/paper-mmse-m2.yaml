# The paper's setting for the MMSE denoiser at M = 2.
version: 1
devices: 2000
pilot_length: 250
antennas: 2
blocks: 10
activity_rate: 0.1
persistence: 0.55
cell: square
cell_size: 500
min_distance: 10
