"""A model at work on the true plant. Evidence is taken on this, and never on the approximation that training used."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from neuraldensity.definition.imperfections import Imperfections
from neuraldensity.definition.system import System, least
from neuraldensity.models.model import Model
from neuraldensity.models.scenic import SceneModel
from neuraldensity.plant.hardware import Hardware
from neuraldensity.plant.layer import is_imperfect, memory_of
from neuraldensity.plant.truth import Plant


def deployed(model: Model, actual: Imperfections | None = None) -> Model:
    """On the plant that it was trained for, or on one with the `actual` imperfections."""
    if isinstance(model, SceneModel):  # evidence/scenes.py has its plant
        return model
    return Deployed(model, [actual] if actual else []) if actual or is_imperfect(model.system) else model


class Deployed(Model):
    """Each function is the trained one, at the state that the controller infers."""

    system: Plant

    def __init__(self, model: Model, cases: Sequence[Imperfections] = ()) -> None:
        self._model, memory = model, memory_of(model.system)
        self.standoff = model.standoff
        hardware = [Hardware(memory.own, case, memory.hardware.parameters) for case in cases] or [memory.hardware]
        margin = (lambda state: least(model.margins(state) / model.standoff)) if memory.own.has_constraints else None
        self.system = Plant(memory, model.system, hardware, margin)

    @property
    def trained(self) -> Model:
        return self._model

    def belief(self, state: Tensor) -> Tensor:
        return self.system.parts(state).belief

    def solved_control(self, state: Tensor) -> Tensor:
        return self._model.policy(self.belief(state))

    def backup(self, state: Tensor) -> Tensor:
        return self._model.backup(self.belief(state))

    def margins(self, state: Tensor) -> Tensor:
        return self._model.margins(self.belief(state))

    def spare(self, state: Tensor) -> Tensor:
        return self._model.spare(self.belief(state))

    def disturbance(self, state: Tensor) -> Tensor:
        return self._model.disturbance(self.belief(state))[:, : self.system.disturbances.size]

    def adversary(self, state: Tensor) -> Tensor:
        return self._model.adversary(self.belief(state))[:, : self.system.disturbances.size]

    def value(self, state: Tensor) -> Tensor:
        return self._model.value(self.belief(state))

    def density(self, state: Tensor) -> Tensor:
        return self._model.density(self.belief(state))

    def multiplier(self, state: Tensor) -> Tensor:
        return self._model.multiplier(self.belief(state))

    def sample_density(self, count: int) -> Tensor:
        return self.system.lifted(self._model.sample_density(count)[:, : self.system.own.size])

    def contents(self) -> dict[str, Any]:
        return self._model.contents()

    @classmethod
    def restore(cls, system: System, contents: dict[str, Any]) -> Model:
        raise TypeError("Only the trained model is stored.")
