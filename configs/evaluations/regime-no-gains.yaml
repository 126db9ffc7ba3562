# No receiver is told the path gains. `siamp compare` runs every regime.
version: 1
scenario: {devices: 1000, pilot_length: 140, blocks: 8}
known_gains: false
sequences: 32
first_block: 3
reference: filter
cpu_time: true
receivers:
  paper: {denoiser: mixture, damping: 0.2, onsager: matrix, normalize_pilots: false}
  none: {denoiser: mixture, side_information: none}
  previous: {denoiser: mixture, side_information: previous}
  filter: {denoiser: mixture, side_information: filter}
  smooth: {denoiser: mixture, side_information: smooth}
  track: {denoiser: mixture, side_information: track}
  track-smooth: {denoiser: mixture, side_information: track-smooth}
  recurrent: {denoiser: mixture, side_information: recurrent}
  mixture: {denoiser: mixture, side_information: filter, known_gains: false}
  vamp: {denoiser: mixture, iteration: vamp, side_information: filter}
  covariance: {denoiser: mixture, iteration: covariance, side_information: filter, layers: 40}
  learned gains: {learn_gain: true, side_information: smooth}
  # scripts/benchmarks/tune_baselines.py chose the settings of these three, and the damping of `paper`.
  soft:
    denoiser: {class_path: torch_siamp.evaluation.ScaledSoftThreshold, init_args: {factor: 1.2}}
    layers: 60
  fista:
    denoiser: {class_path: torch_siamp.evaluation.ScaledSoftThreshold, init_args: {factor: 1.2}}
    iteration: fista
    layers: 200
  omp: {function: torch_siamp.evaluation.simultaneous_omp, arguments: {max_share: 0.7}}
  oracle: {oracle: true}
