# Simultaneous OMP's defaults beside other settings, and beside the soft threshold, which also knows no gains.
version: 1
scenario: {devices: 1000, blocks: 1}
sweep:
  pilot_length: [160, 180]
sequences: 64
receivers:
  omp: torch_siamp.evaluation.simultaneous_omp
  omp, at most 0.7 L: {function: torch_siamp.evaluation.simultaneous_omp, arguments: {max_share: 0.7}}
  omp, at most 0.97 L: {function: torch_siamp.evaluation.simultaneous_omp, arguments: {max_share: 0.97}}
  omp, stops later: {function: torch_siamp.evaluation.simultaneous_omp, arguments: {false_alarm: 0.01}}
  soft threshold: {denoiser: soft, side_information: none}
  MMSE: {side_information: none}
