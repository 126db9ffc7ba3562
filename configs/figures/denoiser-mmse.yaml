# The paper's Figure 2.
version: 1
title: MMSE denoiser
denoiser: mmse
activity_rate: 0.1
persistence: 0.91
tau: 2.0e-6
path_gain: 1.0e-8
largest_input: 1.2e-5
previous:
  previous $|u| = 10^{-3}$: 1.0e-3
  previous $|u| = 10^{-7}$: 1.0e-7
