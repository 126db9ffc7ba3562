# The paper's Figure 3(a).
version: 1
title: Soft threshold, $M$ = 1, $L$ = 500
experiment: paper-soft-m1
pilot_length: 500
curves:
  - {receiver: SI, block: 1}
  - {receiver: SI, block: 2}
  - {receiver: SI, block: 10}
  - {receiver: no SI, block: 10}
  - {receiver: perfect SI, block: 10}
