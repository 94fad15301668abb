"""A run must survive its caller's torch, numbers, scheduler and plot settings."""

import copy
import multiprocessing
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
import torch
from conftest import ROOT, run_script
from problems import TINY, Wall
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import neuraldensity as nd
from neuraldensity.definition.system import System
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.problems import BUILT_IN
from neuraldensity.report import plots
from neuraldensity.run.display import Display
from neuraldensity.store import runs as store

FEW = nd.AuditSettings(runs=20, lifetimes=2, comparison_runs=2)
BRIEF = replace(TINY, multiplier_step=0)
STATES = np.array([[0.0, 0.1], [0.9, 0.36], [0.7, 0.6]])


def solve(folder, problem=None, settings=BRIEF):
    return nd.solve(problem or Wall(), settings, directory=folder, audit=FEW, quiet=True)


@contextmanager
def default_float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def autocast():
    return torch.autocast("cpu", dtype=torch.bfloat16)


@pytest.mark.parametrize("mode", [autocast, default_float64, torch.inference_mode, torch.no_grad])
def test_the_callers_torch_mode_changes_no_answer(wall, mode):
    def answers():
        controller = nd.load_controller(wall.directory, shield=True, problem=Wall())
        return np.c_[controller(STATES), controller.filter(STATES, 1), nd.CbfFilter(controller, 2.0)(STATES)]

    with mode():
        found = answers()
    assert (found == answers()).all()


def test_training_is_the_same_in_any_torch_mode_under_a_scheduler_and_with_numpy_numbers(tmp_path, monkeypatch):
    plain = solve(tmp_path / "plain", settings=replace(BRIEF, learning_rate=0.001, width=8, standoff=0.125))
    settings = replace(BRIEF, learning_rate=np.logspace(-3, -2, 3)[0], width=np.int64(8))
    settings.standoff = np.float32(0.125)
    for name, value in {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "study", "SLURM_PROCID": "2"}.items():
        monkeypatch.setenv(name, value)
    with default_float64(), torch.inference_mode(), autocast():
        odd = solve(tmp_path, settings=settings)
        assert torch.get_default_dtype() == torch.float64 and torch.is_inference_mode_enabled()
    assert (odd.controller(STATES) == plain.controller(STATES)).all()
    assert odd.report["history"] and (tmp_path / "report.json").is_file()
    stored = torch.load(tmp_path / "checkpoint.pt", weights_only=True)["job"]["settings"]
    assert (stored["learning_rate"], stored["width"], stored["standoff"]) == (0.001, 8, 0.125)


def test_an_old_file_with_numpy_numbers_opens_and_one_with_numpy_objects_does_not(smoke, tmp_path):
    contents = store.read(smoke.directory)
    contents["job"]["settings"]["learning_rate"] = np.float64(0.001)
    torch.save(contents, tmp_path / "old.pt")
    found = store.read(tmp_path / "old.pt")["job"]["settings"]["learning_rate"]
    assert (type(found), found) == (float, 0.001)
    torch.save(contents | {"job": np.dtype(object)}, tmp_path / "old.pt")
    with pytest.raises(nd.InputError, match="not a neuraldensity file"):
        store.read(tmp_path / "old.pt")


def test_a_supply_that_is_nan_where_it_rejects_matches_itself(tmp_path):
    problem = Wall()
    problem.supply = nd.Region(nd.Box([-0.1, 0], [0.2, 0.3]), lambda state: state[:, 0] > 0.1, transform=torch.sqrt)
    store.save(tmp_path / "run.pt", NeuralSolver(System(problem), TINY, seed=0).model)
    assert nd.load_controller(tmp_path / "run.pt", problem=problem)([0.5, 0.5]) == pytest.approx([0.4])


def test_no_plot_costs_the_report(tmp_path, monkeypatch, in_full):
    monkeypatch.setattr(plots, "convergence_figure", lambda history: 1 / 0)
    with matplotlib.rc_context({"text.usetex": True}), pytest.warns(UserWarning, match="ZeroDivisionError") as caught:
        solve(tmp_path)
    assert (tmp_path / "report.html").read_text().count("<img") == 5 and (tmp_path / "report.json").is_file()
    assert sum("figure is missing" in str(warning.message) for warning in caught) == 1


def test_numba_needs_no_cache():
    program = (
        "from numba.core.caching import CacheImpl; CacheImpl._locator_classes = []\n"
        "from neuraldensity.control import qp; from neuraldensity.grid import kernels\n"
        "print(kernels.game_sweep.py_func)"
    )
    assert "game_sweep" in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout


@pytest.mark.parametrize("last_step", [1, 40])
def test_tensorboard_shows_no_step_twice_after_a_resume(tmp_path, monkeypatch, last_step):
    def scalars(self, values, step, log=Display.scalars):
        log(self, values, step)
        if step >= last_step:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Display, "scalars", scalars)
        solve(tmp_path)
    nd.resume(tmp_path, problem=Wall(), quiet=True)
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    for tag in events.Tags()["scalars"]:
        steps = [event.step for event in events.Scalars(tag)]
        assert steps == sorted(set(steps)), tag
    assert events.Scalars("game/objective")[0].step == 1


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_built_in_controller_can_be_pickled(name):
    model = NeuralSolver(System(BUILT_IN[name]()), TINY, seed=0).model
    model.networks["policy"].layers[-1].bias.fill_(0.1)
    controller, states = nd.Controller(model, shield=True), model.system.supply.sample(5)
    assert torch.equal(pickle.loads(pickle.dumps(controller))(states), controller(states))


def test_a_used_controller_goes_to_a_process_pool(smoke):
    state = [13.0, 13.0, 25.0]
    wanted = smoke.controller.filter(state, 1)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(smoke.controller.filter, state, 1).result() == wanted
    assert copy.deepcopy(smoke.controller)(state) == smoke.controller(state)


def test_a_sweep_into_a_used_folder_does_not_pass_the_old_runs_off_as_its_own(wall, tmp_path):
    for job in "012":
        shutil.copytree(wall.directory, tmp_path / job)
    before = sorted((tmp_path / "0").iterdir())
    result = run_script("train", "--multirun", "seed=0,1", "debug=smoke", f"hydra.sweep.dir={tmp_path}", cwd=ROOT)
    assert result.returncode == 1 and "already holds a run" in result.stderr
    assert result.stdout.count("failed") == 2 and "safe" not in result.stdout
    assert sorted((tmp_path / "0").iterdir()) == before
