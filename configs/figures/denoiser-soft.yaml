# The paper's Figure 1.
version: 1
title: Soft-threshold denoiser
denoiser: soft
activity_rate: 0.1
persistence: 0.91
tau: 2.0e-6
largest_input: 8.0e-6
previous:
  was active: 1
  was inactive: 0
