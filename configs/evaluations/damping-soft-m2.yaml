# The default iteration against the authors', on the same draws.
version: 1
scenario: paper-soft-m2
sequences: 96
batch_size: 24
first_block: 3
receivers:
  authors: {denoiser: soft, damping: 0.1, onsager: matrix, normalize_pilots: false}
  default: {denoiser: soft}
