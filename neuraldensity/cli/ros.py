"""The `ros` command."""

from pathlib import Path

from omegaconf import DictConfig

from neuraldensity.base.errors import InputError
from neuraldensity.cli.config import RosConfig, typed
from neuraldensity.cli.imports import heavy_imports

ARGUMENTS: list[str] = []
"""Those from --ros-args on, which are not Hydra's."""


def serve(given: DictConfig) -> None:
    config = typed(given, RosConfig)
    file = Path(config.params).expanduser() if config.params else None
    if not (file.is_file() if file else ARGUMENTS):
        raise InputError("The node needs its topics. Give params= the path of a parameter file; docs/ros.md shows one.")
    with heavy_imports():
        from neuraldensity.cli.problems import problem_of_run
        from neuraldensity.control.loading import load_controller

    try:
        from neuraldensity.ros import node
    except ImportError as error:
        raise InputError(
            f"{error}. Source your ROS 2 setup file, and run this with the Python that it uses."
        ) from error
    controller = load_controller(config.run, config.shield, problem=problem_of_run(config.problem, config.run))
    node.serve(controller, [*(["--ros-args", "--params-file", str(file)] if file else []), *ARGUMENTS])
