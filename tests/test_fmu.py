"""The FMU, under masters that other people wrote."""

import platform
import subprocess
import zipfile
from pathlib import Path

import fmpy
import fmpy.validation
import numpy as np
import pytest
from problems import Wall
from test_export import needs_compiler, random_model, short_audits  # noqa: F401

import neuraldensity as nd
from neuraldensity.export import checked
from neuraldensity.export.si_units import base_units

pytestmark = needs_compiler
PERIOD = Wall.period


def export(model, folder, filters=False, **options):
    done = checked.export(model, folder, "fmu", False, "wall", filters, **options)
    return str(done.paths[0]), done


@pytest.fixture(scope="module")
def untrained(tmp_path_factory):
    return export(random_model(Wall()), tmp_path_factory.mktemp("fmu"), provenance={"controller_sha256": "f00d"})[0]


def started(path, folder, start=0.0):
    description = fmpy.read_model_description(path)
    fmu = fmpy.instantiate_fmu(fmpy.extract(path, folder / "open"), description)
    fmu.setupExperiment(startTime=start)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    return fmu, {port.name: port.valueReference for port in description.modelVariables}


def moved(state, push):
    return state + PERIOD * np.array([state[1] + PERIOD / 2 * (push + 0.2), push + 0.2])


@pytest.mark.parametrize("filters", [False, True])
def test_fmpy_validates_the_fmu_and_closes_the_loop_with_it(wall, filters, tmp_path):
    path, done = export(wall.controller._model, tmp_path, filters)
    assert fmpy.validation.validate_fmu(path) == []
    assert "NOT SAFE UNDER A STANDARD MASTER" in done.notices[0] and "imperfections.delay=0.05" in done.notices[0]
    (fmu, ports), state, farthest = started(path, tmp_path), np.array([0.0, 0.5]), 0
    for step in range(100):
        fmu.setReal([ports["position"], ports["velocity"]], list(state))
        if filters:
            fmu.setReal([ports["desired_push"]], [1])
        fmu.doStep(PERIOD * step, PERIOD)
        (push,) = fmu.getReal([ports["push"]])
        assert push == pytest.approx(wall.controller.start()(state, 1 if filters else None)[0], abs=0.02)
        farthest = max(farthest, (state := moved(state, push))[0])
    assert 0.9 < farthest <= 1


class LateWall(Wall):
    imperfections = nd.Imperfections(delay=PERIOD)


def test_a_run_that_was_trained_for_the_masters_step_is_safe_under_libcosim(tmp_path):
    pytest.importorskip("libcosimpy")
    from libcosimpy import CosimExecution, CosimManipulator, CosimObserver, CosimSlave

    audit, grid = nd.AuditSettings(runs=60, comparison_runs=2), nd.GridSettings(nodes=[81, 81], max_rounds=3)
    controller = nd.solve(LateWall(), grid, directory=tmp_path / "run", audit=audit, quiet=True).controller
    path, done = export(controller._model, tmp_path, filters=True)
    assert "NOT SAFE" not in done.notices[0]
    master = CosimExecution.CosimExecution.from_step_size(round(PERIOD * 1e9))
    slave = master.add_local_slave(CosimSlave.CosimLocalSlave(path, "controller"))
    master.add_observer(outputs := CosimObserver.CosimObserver.create_last_value())
    master.add_manipulator(inputs := CosimManipulator.CosimManipulator.create_override())
    state, push, path, loop = np.array([0.4, 0.6]), 0.0, [], controller.start()
    for _ in range(100):
        inputs.slave_real_values(slave, [0, 1, 2], [*state, 1.0])
        assert master.step()
        wanted, state = loop(state, 1)[0], moved(state, push)  # the plant stepped beside it, on the old output
        (push,) = outputs.last_real_values(slave, [3])
        assert push == pytest.approx(wanted, abs=0.02)
        path.append(state[0])
    assert 0.9 < max(path) <= 1


@pytest.mark.parametrize("start", [0, 1.7e9])
@pytest.mark.parametrize(("step", "decisions"), [(PERIOD, 60), (PERIOD / 5, 12), (0.4 * PERIOD, 24), (4 * PERIOD, 60)])
def test_it_decides_once_a_period_at_any_step_and_any_time(untrained, start, step, decisions, tmp_path):
    (fmu, ports), times, pushes = started(untrained, tmp_path, start), start + step * np.arange(61), set()
    for count, (time, length) in enumerate(zip(times, np.diff(times), strict=False)):
        fmu.setReal([ports["position"], ports["velocity"]], [0.7 + count / 200, 0.3])
        fmu.doStep(time, length)
        pushes.update(fmu.getReal([ports["push"]]))
    assert len(pushes) == decisions


def test_fmpys_default_run_ends_and_is_warned(untrained, monkeypatch):
    # FMPy's proxy is global. It would go on calling this logger once it is freed, and crash a later test.
    monkeypatch.setattr("fmpy.logging.addLoggerProxy", lambda callbacks: None)
    said = []
    result = fmpy.simulate_fmu(untrained, stop_time=100, logger=lambda *entry: said.append(entry[3:]))
    declared = {category.name.encode() for category in fmpy.read_model_description(untrained).logCategories}
    assert result["time"][-1] == pytest.approx(100) and {category for category, _ in said} <= declared
    assert [b"STANDARD MASTER" in said[0][1], b"passes a sampling instant" in said[1][1], len(said)] == [1, 1, 2]


def test_the_sources_carry_the_models_name_and_the_description_its_provenance(untrained, tmp_path):
    fmpy.extract(untrained, tmp_path)
    headers = Path(fmpy.__file__).parent / "c-code"
    command = ["cc", "-E", "-dM", f"-I{headers}", tmp_path / "sources" / "wall_fmu.c"]
    assert "FMI2_FUNCTION_PREFIX wall_\n" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert 'controller_sha256="f00d"' in (tmp_path / "modelDescription.xml").read_text()


def test_odd_labels_and_another_processor_leave_a_valid_fmu(tmp_path, monkeypatch):
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    problem = Wall()
    problem.states = nd.State("a\n<b>", "km/h", -1, 1.5), nd.State("c", "\x0bfoo\x00", -1, 2)
    path, _ = export(random_model(problem), tmp_path)
    units = {unit.name: unit.baseUnit for unit in fmpy.read_model_description(path).unitDefinitions}
    assert (units["km/h"].m, units["km/h"].s, units["km/h"].factor, units["foo"]) == (
        1,
        -1,
        pytest.approx(1 / 3.6),
        None,
    )
    assert [name for name in zipfile.ZipFile(path).namelist() if "binaries" in name][0].startswith("binaries/aarch64-")


@pytest.mark.parametrize(
    ("unit", "wanted"),
    [
        *((unit, {"m": 1, "s": -2}) for unit in ("m/s²", "m/s^2", "m/s2", "m.s-2")),
        *((unit, {"kg": 1, "m": 2, "s": -2}) for unit in ("N m", "Nm", "N·m")),
        ("deg/s", {"rad": 1, "s": -1, "factor": np.pi / 180}),
        ("°C", {"K": 1, "offset": 273.15}),
        *((unit, None) for unit in ("g", "C", "widgets", "(")),
    ],
)
def test_units_are_defined_by_the_si_or_not_at_all(unit, wanted):
    assert base_units(unit) == (wanted and pytest.approx(wanted))
