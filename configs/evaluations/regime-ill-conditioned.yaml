# Pilots with a condition number of 100. `siamp compare` runs every regime.
version: 1
scenario: {devices: 1000, pilot_length: 150, blocks: 5, condition_number: 100}
sequences: 16
first_block: 3
reference: filter
cpu_time: true
receivers:
  paper: {damping: 0.9, onsager: matrix, normalize_pilots: false}
  none: {side_information: none}
  previous: {side_information: previous}
  filter: {side_information: filter}
  smooth: {side_information: smooth}
  track: {side_information: track}
  track-smooth: {side_information: track-smooth}
  recurrent: {side_information: recurrent}
  mixture: {denoiser: mixture, side_information: filter, known_gains: false}
  vamp: {iteration: vamp, side_information: filter}
  covariance: {iteration: covariance, side_information: filter, layers: 40}
  # scripts/benchmarks/tune_baselines.py chose the settings of these three, and the damping of `paper`.
  soft:
    denoiser: {class_path: torch_siamp.evaluation.ScaledSoftThreshold, init_args: {factor: 1.2}}
    layers: 60
  fista:
    denoiser: {class_path: torch_siamp.evaluation.ScaledSoftThreshold, init_args: {factor: 0.85}}
    iteration: fista
    layers: 200
  omp: {function: torch_siamp.evaluation.simultaneous_omp, arguments: {max_share: 0.7}}
  oracle: {oracle: true}
