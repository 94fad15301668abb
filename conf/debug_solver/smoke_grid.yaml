# @package _global_
solver:
  node_budget: 1500
  max_rounds: 2
