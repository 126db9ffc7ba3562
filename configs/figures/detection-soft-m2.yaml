# The paper's Figure 4(a).
version: 1
title: Soft threshold, $M$ = 2, $L$ = 450
experiment: paper-soft-m2
pilot_length: 450
curves:
  - {receiver: SI, block: 1}
  - {receiver: SI, block: 2}
  - {receiver: SI, block: 10}
  - {receiver: no SI, block: 10}
  - {receiver: perfect SI, block: 10}
