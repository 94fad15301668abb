# Hydra writes nothing into a run's folder, so a refused command cannot damage the run that is there.
defaults:
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

hydra:
  output_subdir: null
  run:
    dir: .
  help:
    template: |
      ${hydra.help.header}
      Settings, each changed with key=value (docs/configuration.md explains them):

      $CONFIG
