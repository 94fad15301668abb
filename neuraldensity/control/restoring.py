"""From what is stored to a model with its policy."""

from typing import Any

from neuraldensity.control.filter import FilteredLegacy
from neuraldensity.definition.problem import Problem
from neuraldensity.definition.system import System
from neuraldensity.models.model import Model
from neuraldensity.models.networks import NeuralModel
from neuraldensity.models.scenic import SceneModel
from neuraldensity.models.tables import GridModel
from neuraldensity.store.identity import open_problem
from neuraldensity.store.runs import refusing_damage

MODELS: dict[str, type[Model]] = {"neural": NeuralModel, "grid": GridModel, "scene": SceneModel}


def open_model(contents: dict[str, Any], problem: Problem | None = None) -> Model:
    with refusing_damage():
        return _restored(MODELS[contents["solver"]], open_problem(contents["problem"], problem), contents["model"])


def on_cpu(model: Model) -> Model:
    return model if model.standoff.is_cpu else _restored(type(model), model.system, model.contents())


def _restored(kind: type[Model], system: System, contents: dict[str, Any]) -> Model:
    model = kind.restore(system, contents)
    if contents.get("filters_legacy"):
        model.policy = FilteredLegacy(model)
    return model
