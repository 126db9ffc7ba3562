# The paper's Figure 4(b).
version: 1
title: Soft threshold, $M$ = 2
experiment: paper-soft-m2
curves:
  - {receiver: SI, block: 1}
  - {receiver: SI, block: 2}
  - {receiver: SI, block: 10}
  - {receiver: no SI, block: 10}
  - {receiver: perfect SI, block: 10}
  - {receiver: known support, block: 10}
