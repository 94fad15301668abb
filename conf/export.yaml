defaults:
  - export_schema
  - common
  - problem: custom
  - _self_

hydra:
  help:
    header: |
      Write the controller of run=DIR as format=onnx or format=c, and check it against Python.
      A run on your own problem also needs problem.file=my_problem.py.
