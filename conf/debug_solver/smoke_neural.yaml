# @package _global_
solver:
  effort: 0.02
  width: 16
  batch_size: 32
  population: 64
  rounds: 1
  extra_rounds: 0
