# @package _global_
# Cruise control with its cost priced behind an ordinary lead. Safety still faces the worst one.
defaults:
  - override /problem: acc

problem:
  traffic: 0.8
