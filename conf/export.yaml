defaults:
  - export_schema
  - common
  - problem: custom
  - _self_

hydra:
  help:
    header: |
      Write the controller of run=DIR as format=onnx, c or fmu, and check it against Python.
      filter=true adds the live filter, and name= names the files and symbols.
      A run on your own problem also needs problem.file=my_problem.py.
