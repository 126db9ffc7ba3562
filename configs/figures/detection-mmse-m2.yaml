# The paper's Figure 6(a).
version: 1
title: MMSE, $M$ = 2, $L$ = 250
experiment: paper-mmse-m2
pilot_length: 250
curves:
  - {receiver: SI, block: 3}
  - {receiver: SI, block: 5}
  - {receiver: DCS-AMP, block: 3}
  - {receiver: DCS-AMP, block: 5}
  - {receiver: no SI, block: 5}
  - {receiver: perfect SI, block: 5}
