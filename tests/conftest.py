import gc
import os
import sys
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import settings
from launch import Launched
from problems import QUICK_AUDIT, SMALL, TINY, Wall, WornWall

import neuraldensity as nd
from neuraldensity.evaluation import report
from neuraldensity.problems import CruiseControl

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the outside benchmark data is not beside the checkout")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=0, help="of the runs whose learned behaviour is tested")


@pytest.fixture(scope="session")
def seed(request):
    return request.config.getoption("--seed")


def script(name, *arguments):
    return [sys.executable, str(ROOT / "scripts" / f"{name}.py"), *map(str, arguments)]


def launch(name, *arguments, **options):
    return Launched(script(name, *arguments)[1:], **options)


def run_script(name, *arguments, **options):
    return launch(name, *arguments, **options).finish()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "seed" in item.fixturenames:
            item.add_marker("learned")


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk through all that was imported


@pytest.fixture(scope="session", autouse=True)
def no_figures():
    """Drawing takes longer than a tiny training. The commands' tests draw, and so do those that ask for `figures`."""
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(report, "_embedded", lambda draw: None)
        yield


@pytest.fixture
def figures(monkeypatch, embedded=report._embedded):
    monkeypatch.setattr(report, "_embedded", embedded)


def shared_run(factory, name, problem, solver, audit=QUICK_AUDIT, seed=0):
    """Solved once for all workers. Tests that write to it copy it first."""
    base = factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / name
    with FileLock(f"{folder}.lock"):
        if (folder / "report.json").exists():
            return nd.resume(folder, problem=problem)
        return nd.solve(problem, solver, directory=folder, audit=audit, seed=seed, quiet=True)


@pytest.fixture(scope="session")
def wall(tmp_path_factory, seed):
    """A small constrained problem, trained for real."""
    return shared_run(tmp_path_factory, "wall", Wall(), SMALL, seed=seed)


@pytest.fixture(scope="session")
def wall_grid(tmp_path_factory):
    return shared_run(tmp_path_factory, "wall_grid", Wall(), nd.GridSettings(nodes=[121, 121]))


@pytest.fixture(scope="session")
def worn(tmp_path_factory, seed):
    """The wall behind a delay, a lag, a weak motor and a poor sensor. The network is kept even if the filtered legacy
    controller would beat it, since that is slow to judge."""
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr("neuraldensity.neural.solver.filter_promises_more", lambda work, is_safe: False)
        return shared_run(tmp_path_factory, "worn", WornWall(), SMALL, seed=seed)


@pytest.fixture(scope="session")
def smoke(tmp_path_factory):
    """Cruise control, barely trained."""
    return shared_run(
        tmp_path_factory, "smoke", CruiseControl(), TINY, nd.AuditSettings(runs=60, lifetimes=2, comparison_runs=4)
    )
