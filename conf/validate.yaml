defaults:
  - validate_schema
  - common
  - problem: custom
  - _self_

hydra:
  help:
    header: |
      Solve the problem of run=DIR on a grid and compare. Exits 1 beyond the tolerances.
      A run on your own problem also needs problem.file=my_problem.py.
