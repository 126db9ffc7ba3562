# The paper's setting for the soft-threshold denoiser at M = 1.
version: 1
devices: 2000
pilot_length: 500
antennas: 1
blocks: 10
activity_rate: 0.1
persistence: 0.55
cell: square
cell_size: 500
min_distance: 10
