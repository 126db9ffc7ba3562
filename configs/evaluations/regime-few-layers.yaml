# Ten layers a block. `siamp compare` runs every regime.
version: 1
scenario: {devices: 2000, pilot_length: 300, blocks: 4}
sequences: 16
first_block: 3
reference: filter
cpu_time: true
receivers:
  paper: {damping: 0.0, onsager: matrix, normalize_pilots: false, layers: 10}
  none: {side_information: none, layers: 10}
  previous: {side_information: previous, layers: 10}
  filter: {side_information: filter, layers: 10}
  smooth: {side_information: smooth, layers: 10}
  track: {side_information: track, layers: 10}
  track-smooth: {side_information: track-smooth, layers: 10}
  recurrent: {side_information: recurrent, layers: 10}
  mixture: {denoiser: mixture, side_information: filter, known_gains: false, layers: 10}
  vamp: {iteration: vamp, side_information: filter, layers: 10}
  covariance: {iteration: covariance, side_information: filter, layers: 10}
  trained: {model: shadowing-m2-l300, side_information: filter}
  # scripts/benchmarks/tune_baselines.py chose the settings of these three, and the damping of `paper`.
  soft:
    denoiser: {class_path: torch_siamp.evaluation.ScaledSoftThreshold, init_args: {factor: 1.2}}
    layers: 10
  fista:
    denoiser: {class_path: torch_siamp.evaluation.ScaledSoftThreshold, init_args: {factor: 1.0}}
    iteration: fista
    layers: 10
  omp: {function: torch_siamp.evaluation.simultaneous_omp, arguments: {max_share: 0.7}}
  oracle: {oracle: true}
