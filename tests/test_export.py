import subprocess

import numpy as np
import onnxruntime
import pytest
import torch
from problems import TINY, Wall

import neuraldensity as nd
from neuraldensity.control.export import c_source, checked
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.problems import BUILT_IN
from neuraldensity.seeding import seeded
from neuraldensity.system import System

needs_compiler = pytest.mark.skipif(c_source.compiler() is None, reason="no C compiler")
FORMATS = ["onnx", pytest.param("c", marks=needs_compiler)]


def random_model(problem):
    model = NeuralSolver(System(problem), TINY, seed=0).model
    with seeded("weights"):
        for network in model.networks.values():
            network.layers[-1].weight.normal_(std=0.05)
    return model


def with_legacy(legacy):
    problem = Wall()
    problem.legacy = legacy
    return random_model(problem)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("shield", [False, True])
def test_a_trained_controller_exports(wall, kind, shield, tmp_path):
    assert checked.export(wall.controller._model, tmp_path, kind, shield).difference < 1e-4


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("name", ["acc", "air3d", "obstacle", "pendulum", "platoon", "quadrotor"])
def test_built_in_problems_export(name, kind, tmp_path):
    assert checked.export(random_model(BUILT_IN[name]()), tmp_path, kind, shield=False).difference < 1e-4


def varied(state):
    scratch = torch.zeros_like(state)
    scratch[:, 0] = torch.atan2(state[:, 0], 3 + state[:, 1]) + torch.linalg.norm(state + 5, dim=-1) / 9
    scratch[:, 1] += torch.where(
        (state[:, 0] > 0) & (state[:, 1] < 9), state[:, 0] ** 3, -state.flip(-1)[:, 0].abs() * state[:, 0]
    )
    return (scratch @ torch.tensor([0.3, -0.2])) + state.max(-1).values.sigmoid() * state[:, [1, 0]].mean(-1).tanh()


@pytest.mark.parametrize("kind", FORMATS)
def test_a_users_own_operations_export(kind, tmp_path):
    assert checked.export(with_legacy(varied), tmp_path, kind, shield=False).difference < 1e-4


@pytest.mark.parametrize(
    ("kind", "legacy", "message"),
    [
        ("c", lambda state: torch.lgamma(state[:, 0] + 3), "aten.lgamma"),
        ("onnx", lambda state: torch.special.bessel_j0(state[:, 0]), "bessel_j0"),
        ("c", lambda state: state[:, 0] if state[0, 0] > 0 else -state[:, 0], "torch.where"),
    ],
)
def test_what_cannot_be_translated_is_named(kind, legacy, message, tmp_path):
    with pytest.raises(nd.InputError, match=message):
        checked.export(with_legacy(legacy), tmp_path, kind, shield=False)
    assert not list(tmp_path.iterdir())


@needs_compiler
def test_an_export_that_disagrees_is_not_written(wall, tmp_path, monkeypatch):
    monkeypatch.setattr(c_source, "PREAMBLE", c_source.PREAMBLE.replace("expf(-x)", "expf(x)"))
    with pytest.raises(nd.InputError, match="differs from Python"):
        checked.export(wall.controller._model, tmp_path, "c", shield=False)
    assert not list(tmp_path.iterdir())


@needs_compiler
def test_the_files_work_in_a_users_own_program(wall, tmp_path):
    for kind in ("c", "onnx"):
        checked.export(wall.controller._model, tmp_path, kind, shield=True)
    (tmp_path / "main.c").write_text(
        '#include <math.h>\n#include <stdio.h>\n#include "controller.h"\nint main(void) {\n'
        "  float good[] = {0.7f, 0.5f}, bad[] = {NAN, 0}, u[CONTROLLER_CONTROLS];\n"
        '  int refused = !controller(good, u) && controller(bad, u);\n  printf("%f", u[0]);\n  return !refused;\n}\n'
    )
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run([*c_source.compiler(), *strict, "main.c", "controller.c", "-lm"], cwd=tmp_path, check=True)
    wanted = nd.Controller(wall.controller._model, shield=True)([0.7, 0.5])[0]
    assert float(subprocess.run([tmp_path / "a.out"], check=True, capture_output=True).stdout) == pytest.approx(
        wanted, abs=1e-4
    )
    session = onnxruntime.InferenceSession(tmp_path / "controller.onnx")
    assert session.run(["control"], {"state": np.float32([[0.7, 0.5]])})[0][0, 0] == pytest.approx(wanted, abs=1e-4)
