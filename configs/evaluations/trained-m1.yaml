# The shipped model for M = 1 and L = 500 beside the exact soft threshold at several depths.
version: 1
scenario: paper-soft-m1
sequences: 64
reference: exact 10
receivers:
  exact 10: {denoiser: soft, layers: 10}
  exact 20: {denoiser: soft, layers: 20}
  exact 30: {denoiser: soft, layers: 30}
  soft-m1-l500: {model: soft-m1-l500}
