defaults:
  - check_schema
  - common
  - _self_
  - problem: acc
  - experiment: null

hydra:
  help:
    header: |
      Look at a problem in seconds, without training: its mistakes, its scales, how often its legacy
      controller is unsafe, whether it can be exported, and how long a run will take.
      Give problem.file=my_problem.py, or a problem= or experiment= of train.
