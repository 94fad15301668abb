# @package _global_
# Cruise control in an ordinary car. Starts leave the room that such a car needs.
defaults:
  - override /problem: acc

problem:
  start_room: 6.0
  start_reaction: 0.5
  start_braking: 0.9

imperfections:
  delay: 0.1
  lag: 0.3
  sensor_error: [0.2, 0.1, 0.5]
  uncertain:
    input_gain: [0.9, 1.0]
