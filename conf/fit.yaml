defaults:
  - fit_schema
  - common
  - problem: custom
  - _self_

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_fit
  help:
    header: |
      Fit problem.file=my_problem.py to logs=FILE or to simulator=, and bound the model's error.
      parameters=[a,b] are fitted, and residual=true adds a network; without `dynamics` the network is the model.
      trace_column=[INPUTS,MEASUREMENTS] names the columns. hydra.run.dir=DIR chooses the folder, for train's model=.
