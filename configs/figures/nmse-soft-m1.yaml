# The paper's Figure 3(b).
version: 1
title: Soft threshold, $M$ = 1
experiment: paper-soft-m1
curves:
  - {receiver: SI, block: 1}
  - {receiver: SI, block: 2}
  - {receiver: SI, block: 10}
  - {receiver: no SI, block: 10}
  - {receiver: perfect SI, block: 10}
  - {receiver: known support, block: 10}
