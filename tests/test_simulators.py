"""Other people's simulators, as a source of logs and as the true plant."""

import shutil
import subprocess
import zipfile
from pathlib import Path

import fmpy
import gymnasium
import numpy as np
import pytest
from conftest import run_script
from problems import Wall
from test_export import needs_compiler
from test_fit import DAMPING, PERIOD, SETTINGS, STIFFNESS, Spring

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.fitting.exciting import excited
from neuraldensity.fitting.logs import Reading, stretches_of
from neuraldensity.store import runs

FEW = nd.FitSettings(SETTINGS.parameters, horizon=8, samples=300)
PLANT = """
#include <stdlib.h>
static double x[3];
void *fmi2Instantiate(void) { return x; }
int fmi2Reset(void) { return x[0] = x[1] = 0; }
int fmi2SetReal(void *c, const unsigned *at, size_t n, const double *v) { while (n--) x[at[n]] = v[n]; return 0; }
int fmi2GetReal(void *c, const unsigned *at, size_t n, double *v) { while (n--) v[n] = x[at[n]]; return 0; }
int fmi2DoStep(void *c, double time, double step) {
    for (int i = 0; i < 1000; i++) x[1] += step / 1000 * (x[2] - 2 * x[0] - 0.6 * x[1]), x[0] += step / 1000 * x[1];
    return 0;
}
"""
DESCRIPTION = """<?xml version="1.0"?><fmiModelDescription fmiVersion="2.0" modelName="plant" guid="1">
<CoSimulation modelIdentifier="plant"/><ModelVariables>
<ScalarVariable name="y" valueReference="0" causality="output" initial="exact"><Real start="0"/></ScalarVariable>
<ScalarVariable name="force" valueReference="2" causality="input"><Real start="0"/></ScalarVariable>
</ModelVariables><ModelStructure><Outputs><Unknown index="1"/></Outputs></ModelStructure></fmiModelDescription>"""


def spring_step(state, control):
    for _ in range(200):
        speed = state[1] + PERIOD / 200 * (control[0] - STIFFNESS * state[0] - DAMPING * state[1])
        state = np.array([state[0] + PERIOD / 200 * speed, speed])
    return state


def wall_step(wind):
    return lambda state, push: state + 0.05 * np.array([state[1] + 0.025 * (push[0] + wind), push[0] + wind])


def fmu_in(folder):
    declared = (Path(fmpy.__file__).parent / "c-code" / "fmi2Functions.h").read_text()
    names = {
        line.split()[1] for line in declared.splitlines() if line.startswith("#define fmi2") and "FullName(fmi2" in line
    }
    stubs = [f"int {name}(void) {{ return 0; }}" for name in names if name + "(" not in PLANT]
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-o", folder / "plant.so"],
        input="\n".join([PLANT, *stubs]),
        text=True,
        check=True,
    )
    with zipfile.ZipFile(folder / "plant.fmu", "w") as packed:
        packed.writestr("modelDescription.xml", DESCRIPTION)
        packed.write(folder / "plant.so", f"binaries/{fmpy.platform}/plant{fmpy.sharedLibraryExtension}")
    return folder / "plant.fmu"


@pytest.mark.parametrize("kind", ["function", pytest.param("fmu", marks=needs_compiler)])
def test_a_simulator_supplies_the_logs(kind, tmp_path):
    simulator = nd.Simulator(spring_step)
    if kind == "fmu":
        with pytest.raises(nd.InputError, match="no real variable 'position'. Map it with ports=, to one of: y, force"):
            nd.fit(Spring(), nd.Simulator(file := fmu_in(tmp_path)), FEW, directory=tmp_path / "fit")
        simulator = nd.Simulator(file, ports={"position": "y"}, start=lambda random: {"y": random.uniform(-0.5, 0.5)})
    found = nd.fit(Spring(), simulator, FEW, directory=tmp_path / "fit").report["parameters"]
    assert [one["value"] for one in found.values()] == pytest.approx([STIFFNESS, DAMPING], abs=0.005)


def test_an_environments_discrete_actions_are_a_choice_and_its_episodes_end_where_it_says():
    class Cart(nd.Problem):
        states = tuple(nd.State(name, "", -5, 5) for name in ("position", "speed", "angle", "rate"))
        controls = nd.Choice([0, 1])
        imperfections = nd.Imperfections(measured=["angle"])
        supply = nd.Box([0] * 4, [0.1] * 4)
        discount, period = 1.0, 0.02
        dynamics = clearance = staticmethod(lambda state, *rest: state)

    with seeded("logs"):
        stretches = excited(nd.Simulator(gymnasium.make("CartPole-v1")), System(Cart()), 3000)
    assert {value for one in stretches for value in one.inputs[:, 0]} == {0, 1}
    assert all(abs(one.measured[:-1]).max() < 0.21 for one in stretches)
    assert np.mean([abs(one.measured[-1]) > 0.2 for one in stretches]) > 0.9


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (3, "no Gymnasium environment"),
        ("Nothing-v0", "Gymnasium cannot make"),
        ("missing.fmu", "missing.fmu cannot be run"),
        ("Pendulum-v1", "dt is 0.05, and the problem's period 0.1"),
        (lambda state: state, r"It must take \(state, control\)"),
        (lambda state, control: [0, 0, 0], "gave 3 numbers"),
    ],
)
def test_a_simulator_that_cannot_serve_is_refused(source, message, tmp_path):
    with pytest.raises(nd.InputError, match=message):
        nd.fit(Spring(), nd.Simulator(source), FEW, directory=tmp_path)


def test_a_failure_in_a_simulator_counts_against_the_run_and_can_be_fitted_to(wall, tmp_path):
    folder, options = (
        shutil.copytree(wall.directory, tmp_path / "run"),
        {"problem": Wall(), "episodes": 6, "periods": 80},
    )
    found = nd.evaluate_in(nd.Simulator(wall_step(0.2)), folder, **options)
    assert (found.failures, found.implausible, found.episodes) == (0, 0, 12) and 0 <= found.smallest_clearance < 0.1
    assert runs.read_report(folder).status == "safe"

    (tmp_path / "gale.py").write_text("from test_simulators import wall_step\nsimulator = wall_step(1.1)")
    problem = f"problem.file={Path(__file__).with_name('problems.py')}"
    done = run_script(
        "evaluate", f"run={folder}", problem, f"simulator={tmp_path / 'gale.py'}", "episodes=2", "periods=200"
    )
    report = runs.read_report(folder)
    assert done.returncode == 1 and "4 of ONLY 4 episodes" in done.stdout
    assert report.status == report.filter.status == "unsafe" and "the simulator had an unsafe run" in report.message
    stretches = stretches_of(folder / "failures", System(Wall()), Reading(columns=["a", "b", "c"]))
    assert len(stretches) == 4
    for one in stretches:
        assert wall_step(1.1)(one.measured[-2], one.inputs[-2]) == pytest.approx(one.measured[-1], abs=1e-6)
        assert one.measured[-2, 0] <= 1 < one.measured[-1, 0]
