import re
import shutil
import subprocess

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from problems import TINY, Wall

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.evidence import own_code
from neuraldensity.export import c_build, c_source, checked, trials
from neuraldensity.export.rendering import rendered
from neuraldensity.models.layers import MLP
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.problems import BUILT_IN

needs_compiler = pytest.mark.skipif(c_build.compiler() is None, reason="no C compiler")
FORMATS = ["onnx", pytest.param("c", marks=needs_compiler)]


@pytest.fixture(autouse=True)
def short_audits(monkeypatch):
    monkeypatch.setattr(trials, "DECISIONS", {False: 3000, True: 1000})


def random_model(problem):
    model = NeuralSolver(System(problem), TINY, seed=0).model
    with seeded("weights"):
        for network in model.module.modules():
            if isinstance(network, MLP):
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
@pytest.mark.parametrize("name", [name for name in BUILT_IN if name != "warehouse"])
def test_built_in_problems_export(name, kind, tmp_path):
    assert checked.export(random_model(BUILT_IN[name]()), tmp_path, kind, shield=False).difference < 1e-4


@pytest.mark.parametrize("kind", FORMATS)
def test_a_dead_zone_exports(kind, tmp_path):
    model = random_model(Wall())
    states = model.system.supply.spread(200)[0]
    without = model.policy(states)
    model.set_dead_zone(model.correction_of(model.view(states)).abs().median().item())
    assert (model.policy(states) - without).abs().max() > 1e-2  # so an export without it would be refused
    assert checked.export(model, tmp_path, kind, shield=False).difference < 1e-4


def varied(state):
    scratch = torch.zeros_like(state)
    scratch[:, 0] = torch.atan2(state[:, 0], 3 + state[:, 1]) + torch.linalg.norm(state + 5, dim=-1) / 9
    scratch[:, 1] += torch.where(
        (state[:, 0] > 0) & (state[:, 1] < 9), state[:, 0] ** 3, -state.flip(-1)[:, 0].abs() * state[:, 0]
    )
    return (scratch @ torch.tensor([0.3, -0.2])) + state.max(-1).values.sigmoid() * state[:, [1, 0]].mean(-1).tanh()


def like_a_robot(state):
    inertia = torch.eye(2) * 3 + state[:, :, None].sin() * state[:, None].sin()
    return torch.linalg.solve(inertia, state)[:, 0] - torch.cdist(state, torch.eye(2) + 4).amin(-1) / 9


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("legacy", [varied, like_a_robot])
def test_a_users_own_operations_export(legacy, kind, tmp_path):
    assert checked.export(with_legacy(legacy), tmp_path, kind, shield=False).difference < 1e-4


@pytest.mark.parametrize(
    ("kind", "legacy", "message"),
    [
        ("c", lambda state: torch.lgamma(state[:, 0] + 3), "lgamma"),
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
    monkeypatch.setattr(
        c_source, "rendered", lambda *given, **values: rendered(*given, **values).replace(b"(-x)", b"(x)")
    )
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
    subprocess.run([*c_build.compiler(), *strict, "main.c", "controller.c", "-lm"], cwd=tmp_path, check=True)
    wanted = nd.Controller(wall.controller._model, shield=True)([0.7, 0.5])[0]
    assert float(subprocess.run([tmp_path / "a.out"], check=True, capture_output=True).stdout) == pytest.approx(
        wanted, abs=1e-4
    )
    session = onnxruntime.InferenceSession(tmp_path / "controller.onnx")
    assert session.run(["control"], {"state": np.float32([[0.7, 0.5]])})[0][0, 0] == pytest.approx(wanted, abs=1e-4)


@needs_compiler
def test_each_input_is_held_to_its_own_range():
    problem = BUILT_IN["obstacle"]()
    problem.controls = nd.Box([-1000, -1], [1000, 1])
    period = checked.Period(random_model(problem), shield=False)

    def off_by(error):
        return lambda memory, states: [memory, period(torch.tensor(memory), torch.tensor(states))[1].numpy() + error]

    assert trials.largest_difference(period, off_by(np.float32([0.01, 0]))) == pytest.approx(0.01, rel=0.02)
    with pytest.raises(nd.InputError, match="in control 2"):
        trials.largest_difference(period, off_by(np.float32([0, 0.01])))


def test_an_export_that_fails_in_closed_loop_is_refused(wall):
    with pytest.raises(nd.InputError, match="compiled controller was unsafe"):
        period = checked.Period(wall.controller._model, shield=False)
        trials.audit_in_closed_loop(period, lambda memory, states: [memory, np.ones_like(states[:, :1])])


@needs_compiler
def test_two_exports_link_and_the_one_with_memory_follows_python(worn, wall_grid, tmp_path):
    done = checked.export(worn.controller._model, tmp_path, "c", shield=True, name="worn", filters=True)
    checked.export(wall_grid.controller._model, tmp_path, "c", shield=False, name="table")
    assert [audit.unsafe_runs for audit in done.audits.values()] == [0, 0]
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "worn.h"\n#include "table.h"\nint main(void) {\n'
        "  worn_loop loop; float x[] = {0.5f, 0.5f}, push[] = {1}, u[1]; int acted;\n  worn_init(&loop);\n"
        "  for (int i = 0; i < 6; i++, x[0] += 0.025f) {\n"
        '    worn_filter_step(&loop, x, push, u, &acted); printf("%f %d ", u[0], acted);\n  }\n'
        '  table(x, u); printf("%f", u[0]);\n}\n'
    )
    files = ["main.c", "worn.c", "table.c", "-lm", "-std=c99", "-Wall", "-Werror"]
    subprocess.run([*c_build.compiler(), *files], cwd=tmp_path, check=True)
    printed = subprocess.run([tmp_path / "a.out"], check=True, capture_output=True).stdout.split()
    loop = worn.controller.start()
    wanted = [number for step in range(6) for number in (loop([0.5 + 0.025 * step, 0.5], 1)[0], float(loop.acted))]
    assert any(wanted[1::2])
    assert [*map(float, printed)] == pytest.approx([*wanted, wall_grid.controller([0.65, 0.5])[0]], abs=5e-3)
    assert int(re.search(r"WORN_STACK_BYTES (\d+)", (tmp_path / "worn.h").read_text())[1]) <= 4096


@needs_compiler
def test_a_cross_compiler_does_not_block_the_check(tmp_path, monkeypatch):
    (foreign := tmp_path / "cross-gcc").write_text('#!/bin/sh\ncase "$*" in *-shared*) exit 1;; esac\n')
    foreign.chmod(0o755)
    monkeypatch.setenv("CC", str(foreign))
    assert checked.export(random_model(Wall()), tmp_path, "c", shield=False).difference < 1e-4


@pytest.mark.parametrize(("run", "opset"), [("worn", None), ("wall_grid", 17)])
def test_onnx_is_plain_float32_at_the_asked_opset(run, opset, request, tmp_path, seed):
    checked.export(request.getfixturevalue(run).controller._model, tmp_path, "onnx", shield=True, opset=opset)
    model = onnx.shape_inference.infer_shapes(onnx.load(tmp_path / "controller.onnx"))
    onnx.checker.check_model(model, full_check=True)
    assert [entry.version for entry in model.opset_import] == [opset or 13]
    assert not any(re.search("Sequence|Loop|If|Scan", node.op_type) for node in model.graph.node)
    assert onnx.TensorProto.DOUBLE not in {value.type.tensor_type.elem_type for value in model.graph.value_info}


@pytest.mark.parametrize("name", ["2fast", "my-car", "float", ""])
def test_a_name_that_c_cannot_take_is_refused(name, tmp_path):
    with pytest.raises(nd.InputError, match="name="):
        checked.export(random_model(Wall()), tmp_path, "c", shield=False, name=name)


@needs_compiler
@pytest.mark.parametrize("name", ["gamma", "class", "time", "index", "stdio", "FILE", "DENSE"])
def test_a_name_that_a_users_build_would_trip_over_is_blamed(name, tmp_path):
    with pytest.raises(nd.InputError, match=f"name={name} is taken"):
        checked.export(random_model(Wall()), tmp_path, "c", shield=False, name=name)


@needs_compiler
@pytest.mark.parametrize(("name", "kind"), [("MEMORY", "c"), ("run_rows", "c"), ("Status", "fmu"), ("class", "onnx")])
def test_other_names_are_free(name, kind, tmp_path):
    assert checked.export(random_model(Wall()), tmp_path, kind, shield=False, name=name).difference < 1e-4


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_the_c_is_clean_and_keeps_its_guard_or_does_not_build(compiler, worn, wall_grid, tmp_path):
    if not shutil.which(compiler):
        pytest.skip(f"no {compiler}")
    for name, run in {"table": wall_grid, "worn": worn}.items():
        looped = checked.Looped(checked.Period(run.controller._model, shield=True), filters=True)
        for file, content in c_source.c_files(looped, name, {})[0].items():
            (tmp_path / file).write_bytes(content)

    def build(*flags):
        return subprocess.run([compiler, *flags], cwd=tmp_path, capture_output=True, text=True)

    assert build("-fsyntax-only", "-std=c99", "-pedantic", "-Wall", "-Wextra", "table.c", "worn.c").stderr == ""
    for flag in ("-ffast-math", "-Ofast", "-ffinite-math-only"):
        assert "remove the checks for NaN" in build("-fsyntax-only", flag, "table.c").stderr


@pytest.mark.parametrize("kind", FORMATS)
def test_an_export_carries_its_provenance(kind, tmp_path):
    origin = {"problem_sha256": "ab" * 32}
    for path in checked.export(random_model(Wall()), tmp_path, kind, False, provenance=origin).paths:
        assert b"ab" * 32 in path.read_bytes()


def test_an_operation_that_only_torchs_exporter_knows_goes_through_that(tmp_path):
    model, states = with_legacy(lambda state: state.sort(-1).values[:, 0]), np.float32([[0.7, 0.5], [-0.4, 0.1]])
    with pytest.raises(nd.InputError, match="give opset=18"):
        checked.export(model, tmp_path, "onnx", shield=True, opset=13)
    assert checked.export(model, tmp_path, "onnx", shield=True).opset == 18
    (found,) = onnxruntime.InferenceSession(tmp_path / "controller.onnx").run(None, {"state": states})
    assert found == pytest.approx(nd.Controller(model, shield=True)(states), abs=1e-4)


def test_onnx_nodes_have_names_of_their_own(tmp_path):
    """onnxruntime 1.20 and 1.21 name what they fuse after its parts, and refuse two nodes of one name."""
    checked.export(random_model(Wall()), tmp_path, "onnx", shield=True)
    names = [node.name for node in onnx.load(tmp_path / "controller.onnx").graph.node]
    assert all(names) and len(set(names)) == len(names)


def test_a_safeguard_is_not_exported_from_a_trace_that_was_seen_to_be_wrong(tmp_path):
    model = random_model(Wall())
    model.system.keep_in_torch(own_code.MISCOMPILED)
    with pytest.raises(nd.InputError, match="changes when it is compiled"):
        checked.export(model, tmp_path, "c", shield=True)
