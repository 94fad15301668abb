defaults:
  - train_schema
  - common
  - _self_
  - problem: acc
  - solver: neural
  - trainer: cpu
  - experiment: null
  - debug: null
  - optional debug_solver: ${debug}_${solver}

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_sweep
  callbacks:
    summary:
      _target_: neuraldensity.cli.train.SweepSummary
  help:
    header: |
      Train a controller, audit it and write a run folder. Exits 0 only if it is safe.

      problem=     acc, air3d, cart_pole, double_integrator, lagged_acc, obstacle, pendulum,
                   platoon, quadrotor, warehouse, or custom with problem.file=my_problem.py
      solver=      neural, grid
      trainer=     cpu, ddp, gpu
      experiment=  acc_comfort, acc_radar, acc_vehicle, warehouse
      debug=       smoke
      hydra.run.dir=DIR chooses the folder, and --multirun sweeps.
