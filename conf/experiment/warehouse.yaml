# @package _global_
# A mobile robot among shelves and people, with its delay and the errors of its localisation.
defaults:
  - override /problem: warehouse

imperfections:
  delay: 0.1
  sensor_error: [0.05, 0.05, 0.03, 0.01, 0.02]
