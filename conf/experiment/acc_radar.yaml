# @package _global_
# The ordinary car, with a radar that gives only the gap. The lead's speed is estimated.
defaults:
  - acc_vehicle

imperfections:
  measured: [speed, gap]
