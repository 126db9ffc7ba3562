# The shipped models for M = 2 and L = 450 beside the exact soft threshold at several depths.
version: 1
scenario: paper-soft-m2
sequences: 64
reference: exact 10
receivers:
  exact 10: {denoiser: soft, layers: 10}
  exact 20: {denoiser: soft, layers: 20}
  exact 30: {denoiser: soft, layers: 30}
  exact 60: {denoiser: soft, layers: 60}
  soft-m2-l450: {model: soft-m2-l450}
  neural-m2-l450: {model: neural-m2-l450}
