# @package _global_
# Cruise control with its cost priced behind an ordinary lead. Safety still faces the worst one.
defaults:
  - override /problem: acc

problem:
  traffic: 0.8

# Long steps make the policy keep room for a reaction lag that it does not have, which an ordinary lead never needs.
solver:
  rollout_step: 0.15
  standoff: 0.04
