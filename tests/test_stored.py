"""Runs of every format version. Never regenerate their folders: add one for each new version, with its pins."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pins
import pytest
import torch

import neuraldensity as nd
from neuraldensity.base.files import read_json
from neuraldensity.control.restoring import open_model
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.run.solve import Job
from neuraldensity.store import runs

STORED = Path(__file__).parent / "stored"
RUNS = sorted(path.name for path in STORED.glob("v*"))
WITH_OLDER_SAFEGUARDS = [name for name in RUNS if name < "v6"]

pytestmark = pytest.mark.filterwarnings("ignore:The run in", "ignore:Do not rely", "ignore:This run's margin")


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_keeps_its_answers(name):
    pinned = np.load(STORED / name / pins.FILE)
    found = pins.answers(STORED / name, pinned)
    searching = {"shielded", "filtered", *["__call__"] * runs.read_report(STORED / name).filters_legacy}
    for method in set(pins.LEARNED) - searching:
        assert found[method] == pytest.approx(pinned[method], rel=1e-3, abs=1e-4), method
    if name not in WITH_OLDER_SAFEGUARDS:
        for method in searching:  # rounding can turn a search
            assert (np.abs(found[method] - pinned[method]) > 1e-2).mean() < 0.003, method


@pytest.mark.parametrize("name", WITH_OLDER_SAFEGUARDS)
def test_todays_safeguards_lose_no_more_runs_than_a_stored_runs_own_did(name):
    pinned = np.load(STORED / name / pins.FILE)
    for safeguard, least in pins.least_clearances(STORED / name, pinned).items():
        assert (~(least >= 0)).sum() <= (pinned[safeguard] < 0).sum(), safeguard


def test_a_margin_that_was_not_trained_for_the_filter_says_so():
    with pytest.warns(UserWarning, match="not trained for a live filter"):
        nd.load_controller(STORED / "v1_grid").filter([0, 0], 1)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_report_loses_nothing(name):
    def is_within(old, new):
        if isinstance(old, dict):
            return all(is_within(value, new[key]) for key, value in old.items())
        if isinstance(old, list):
            return len(old) <= len(new) and all(map(is_within, old, new))
        return old == new or (old is None and new != new)

    assert is_within(read_json(STORED / name / runs.REPORT), runs.read_report(STORED / name).to_json())


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_resumes(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    assert nd.resume(folder).status == json.loads((folder / "report.json").read_text())["status"]
    for finished in ("report.json", "controller.pt"):
        (folder / finished).unlink()
    before = runs.read(folder)  # its checkpoint is from the middle of the run
    rounds = before["training"]["progress"]["history"]
    report = nd.resume(folder, quiet=True).report
    assert 0 < len(rounds) < len(report["history"]) and report["history"][: len(rounds)] == rounds
    # A run that started again would fit its margin again, and the grid would come to the very same figures.
    assert "margin" not in [stage["name"] for stage in report["stages"][len(before.get("stages", [])) :]]


@pytest.mark.parametrize("name", [name for name in RUNS if name.endswith("neural")])
def test_a_warm_start_begins_with_the_donors_answers(name):
    stored, pinned = runs.read(STORED / name), np.load(STORED / name / pins.FILE)
    donor = open_model(stored)
    solver = NeuralSolver(donor.system, Job.restore(stored).settings, seed=1)
    solver.warm_start(stored)
    solver.model.standoff, near = donor.standoff, slice(3 * pins.STATES // 4)
    states = torch.from_numpy(pinned["states"][near])
    for method in ("solved_control", "backup", "margins"):
        torch.testing.assert_close(getattr(solver.model, method)(states), getattr(donor, method)(states))


def test_a_controller_that_was_pickled_under_the_old_import_paths_opens():
    controller, pinned = (
        pickle.loads((STORED / "controller_v1.pickle").read_bytes()),
        np.load(STORED / "v1_neural" / pins.FILE),
    )
    assert controller(pinned["states"]) == pytest.approx(pinned["__call__"], abs=1e-4)
