"""The audit, the falsifier, validation and the report."""

import shutil
from dataclasses import replace
from html.parser import HTMLParser

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import QUICK_AUDIT, TINY, Wall
from scipy.stats import binom

import neuraldensity as nd
from neuraldensity.base.monitor import Monitor
from neuraldensity.base.seeding import seeded
from neuraldensity.control.restoring import open_model
from neuraldensity.definition.system import System
from neuraldensity.evidence.audit import audit, violation_bound
from neuraldensity.evidence.falsifier import Counterexample, Falsifier
from neuraldensity.neural.rounds.judge import Judge
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.run.evaluate import FinishedRun
from neuraldensity.run.validate import validate
from neuraldensity.store import runs as store


@given(st.integers(0, 50), st.integers(51, 10**5), st.floats(0.5, 0.999))
def test_the_bound_is_the_rate_at_which_so_few_failures_become_unlikely(unsafe, runs, confidence):
    assert binom.cdf(unsafe, runs, violation_bound(unsafe, runs, confidence)) == pytest.approx(1 - confidence, rel=1e-6)


def test_the_audit_counts_nan_as_unsafe(wall):
    result = audit(wall.controller._model, lambda state: state[:, :1] * torch.nan, QUICK_AUDIT, seed=0)
    assert (result["unsafe_runs"], result["violation_bound"]) == (300, 1)


class Drift(nd.Problem):
    """Two parameters and a position that drifts to 1 only if both are within 0.001 of one spot: 3 starts in a
    million."""

    states = (nd.State("a", "", 0, 1), nd.State("b", "", 0, 1), nd.State("position", "", -1, 2))
    controls, disturbances = nd.Box(-1, 1), nd.Box(-0.01, 0.01)
    supply = nd.Box([0, 0, 0], [1, 1, 0])
    discount, period = 1.0, 0.25

    def dynamics(self, state, control, disturbance):
        return torch.cat([0 * state[:, :2], 2 * control + disturbance - 1.5 * state[:, 2:]], -1)

    def clearance(self, state):
        return 1 - state[:, 2]

    def legacy(self, state):
        distance = ((state[:, :2] - state.new_tensor([0.37, 0.71])).square().sum(-1) + 1e-12).sqrt()
        return 1 / (1 + distance / 0.003)


@pytest.mark.parametrize(
    ("generations", "gradient_steps", "method"), [(15, 0, "population search"), (1, 40, "gradient search")]
)
def test_the_falsifier_finds_what_ten_thousand_random_runs_miss(generations, gradient_steps, method, tmp_path):
    model = NeuralSolver(System(Drift()), TINY, seed=0).model
    assert audit(model, model.policy, nd.AuditSettings(runs=10_000), seed=0)["unsafe_runs"] == 0
    with seeded("planted"):
        search = Falsifier(model, model.policy).search(generations, gradient_steps)
    assert search.found_by == method
    search.counterexample.save(tmp_path / "found.json")
    assert Counterexample.load(tmp_path / "found.json", model.system).replay(model.system, model.policy).unsafe.all()


def test_a_counterexample_fails_the_stopping_test_and_becomes_collocation_points(wall):
    solver, contents = NeuralSolver(System(Wall()), TINY, seed=0), store.read(wall.directory / "checkpoint.pt")
    solver.restore(open_model(contents, Wall()), contents["training"])
    path = torch.tensor([[0.0, 1.0], [0.5, 1.2], [1.1, 1.0]])
    with seeded("survey"):
        found = Judge(solver.work, lambda model: path, Monitor(), solver.budget)._test()
    assert not found.holds and torch.equal(found.survey.points["counterexamples"], path)


def test_validation_passes_a_trained_run_and_fails_an_untrained_one(wall, tmp_path):
    run, grid = (
        FinishedRun.open(shutil.copytree(wall.directory, tmp_path / "run"), Wall()),
        nd.GridSettings(nodes=[121, 121]),
    )
    assert [row for row in validate(run, grid, Monitor()) if not row.passed] == []
    untrained = replace(run, model=NeuralSolver(System(Wall()), TINY, seed=0).model)
    assert {row.quantity for row in validate(untrained, grid, Monitor()) if not row.passed} >= {
        "value",
        "density",
        "unsafe runs",
    }
    assert nd.resume(run.folder, problem=Wall()).message.startswith("The audit passed, but the validation")
    assert (run.folder / "validation.png").read_bytes().startswith(b"\x89PNG")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_names_stay_text(tmp_path, in_full):
    name, problem = r"<script>alert(1)</script> $\nonsense{$", Wall()
    problem.states = (nd.State(name, "<i>m", -1, 1.5), problem.states[1])
    nd.solve(problem, nd.GridSettings(nodes=[31, 31]), directory=tmp_path, audit=QUICK_AUDIT, quiet=True)
    page = Page(tmp_path / "report.html")
    assert name in page.text and not {"script", "i"} & set(page.tags)
    assert len(page.sources) == 6 and all(source.startswith("data:image/png") for source in page.sources)
    assert page.tags.index("h1") < page.tags.index("table") < page.tags.index("img")
