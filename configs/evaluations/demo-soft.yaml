# The second half of `siamp demo`.
version: 1
scenario: paper-soft-m2
sequences: 16
batch_size: 8
first_block: 3
receivers:
  no side information: {denoiser: soft, side_information: none}
  side information: {denoiser: soft, side_information: previous}
