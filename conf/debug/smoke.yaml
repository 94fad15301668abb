# @package _global_
# Every stage, in seconds. The controller is not expected to be safe. debug_solver/ shrinks each solver.
audit:
  runs: 60
  lifetimes: 2
  comparison_runs: 4
