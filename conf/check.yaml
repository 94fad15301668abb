defaults:
  - check_schema
  - common
  - _self_
  - problem: acc

hydra:
  help:
    header: |
      Look at a problem in seconds, without training: its mistakes, its scales, how often its legacy
      controller is unsafe, and whether it can be exported. Give problem.file=my_problem.py.
