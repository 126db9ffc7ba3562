# The real benchmark of Borgerding, Schniter and Rangan (arXiv:1612.01183): a tenth of the entries are N(0, 1).
# Add `condition_number: 15` for their ill-conditioned case.
version: 1
field: real
devices: 500
pilot_length: 250
antennas: 1
blocks: 1
activity_rate: 0.1
persistence: 0.1
equal_gains: true
snr_db: 40
snr_of: signal
