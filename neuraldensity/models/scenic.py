"""What is trained for a problem with a scene: a planner, with the network that guides its commands."""

from typing import Any, NoReturn

import torch

from neuraldensity.base.errors import InputError
from neuraldensity.definition.system import System
from neuraldensity.models.model import Model
from neuraldensity.models.planner import Planner


class SceneModel(Model):
    solver = "scene"
    unproved = "its training has not finished"

    def __init__(self, system: System, berth: float) -> None:
        self.system, self.standoff = system, torch.zeros(system.constraint_count)
        self.berth = berth
        """The distance that the plant must keep from its map, or else from a mover."""

    def refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(
            "This controller is a filter for a scene, and has no answer for a state alone. Make loop = "
            "controller.start(), and give it the measurement, the command and the scene once a period."
        )

    solved_control = value = density = sample_density = multiplier = disturbance = refuse
    margins = spare = backup = adversary = refuse

    def contents(self) -> dict[str, Any]:
        return {"berth": self.berth, "planner": self.planner and self.planner.contents()}

    @classmethod
    def restore(cls, system: System, contents: dict[str, Any]) -> "SceneModel":
        model = cls(system, contents["berth"])
        model.planner = contents["planner"] and Planner.restore(contents["planner"])
        return model
