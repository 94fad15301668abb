defaults:
  - evaluate_schema
  - common
  - problem: custom
  - _self_

hydra:
  help:
    header: |
      Audit run=DIR again and search for a violation; or replay trace=FILE or replay=COUNTEREXAMPLE on it.
      A run on your own problem also needs problem.file=my_problem.py.
