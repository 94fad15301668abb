import gc
import os
import sys
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import settings
from launch import Launched
from problems import QUICK_AUDIT, SMALL, TINY, Wall, WornWall
from thrift import EXTRAS, leave_out_extras, put_back

import neuraldensity as nd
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
def thrifty():
    with pytest.MonkeyPatch.context() as patched:
        leave_out_extras(patched.setattr)
        yield


@pytest.fixture
def in_full(monkeypatch):
    for name in EXTRAS:
        put_back(name, monkeypatch.setattr)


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
    with pytest.MonkeyPatch.context() as patched:
        for name in ("tolerance", "rival"):
            put_back(name, patched.setattr)
        return shared_run(tmp_path_factory, "wall", Wall(), SMALL, seed=seed)


@pytest.fixture(scope="session")
def wall_grid(tmp_path_factory):
    return shared_run(tmp_path_factory, "wall_grid", Wall(), nd.GridSettings(nodes=[121, 121]))


@pytest.fixture(scope="session")
def worn(tmp_path_factory, seed):
    """The wall behind a delay, a lag, a weak motor and a poor sensor."""
    return shared_run(tmp_path_factory, "worn", WornWall(), SMALL, seed=seed)


@pytest.fixture(scope="session")
def smoke(tmp_path_factory):
    """Cruise control, barely trained."""
    return shared_run(
        tmp_path_factory, "smoke", CruiseControl(), TINY, nd.AuditSettings(runs=60, lifetimes=2, comparison_runs=4)
    )
