"""The grid solver and the two-step density against closed forms."""

import math

import numpy as np
import pytest
import torch
from conftest import SHARED, needs_shared
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import Decay, LinearQuadratic, Wall, relative_error

import neuraldensity as nd
from neuraldensity.base.monitor import Monitor
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System, least
from neuraldensity.grid.layout import uniform_axes
from neuraldensity.grid.margin import solve_margin
from neuraldensity.grid.mesh import Mesh
from neuraldensity.grid.solver import GridSolver
from neuraldensity.models.tables import GridModel
from neuraldensity.problems import Air3d, CruiseControl, DoubleIntegrator, Platoon


def solved(problem, **settings):
    solver = GridSolver(System(problem), nd.GridSettings(**settings), seed=0)
    solver.run(Monitor(), lambda: None)
    return solver.model


def orders(errors):
    return [math.log2(coarse / fine) for coarse, fine in zip(errors, errors[1:], strict=False)]


def supplied(problem):
    with seeded("grid points"):
        return System(problem).supply.sample(4000)


def margin_at(problem, counts, horizon, steps, states):
    system = System(problem)
    mesh = Mesh(uniform_axes(system, counts))
    return least(system.clearance(states)) - mesh.interpolate(
        solve_margin(system, mesh, horizon, steps).deficit, states
    )


def test_the_value_converges_at_first_order():
    problem, states = LinearQuadratic(), supplied(LinearQuadratic())
    models = [solved(problem, nodes=[cells + 1] * 2, step=3.2 / cells) for cells in (32, 64, 128)]
    errors = [relative_error(model.value(states), problem.exact(states)[0]) for model in models]
    assert orders(errors) == pytest.approx([1, 1], abs=0.25) and errors[-1] < 0.04
    assert relative_error(models[-1].policy(states), problem.exact(states)[1]) < 0.06


def test_the_density_converges_at_first_order():
    states = torch.linspace(-0.99, 0.99, 500)[:, None]
    models = [solved(Decay(), nodes=[cells + 1], step=2 / cells) for cells in (50, 100, 200)]
    errors = [relative_error(model.density(states), Decay().exact(states), order=1) for model in models]
    assert orders(errors) == pytest.approx([1, 1], abs=0.25) and errors[-1] < 0.02


@pytest.mark.parametrize(
    ("problem", "horizon", "exact"),
    [
        (DoubleIntegrator(), 3.0, lambda problem, states: problem.barrier(states).amin(-1)),
        (CruiseControl(), 10.0, CruiseControl.exact_margin),
    ],
)
def test_the_margin_converges_at_first_order_or_better(problem, horizon, exact):
    states = supplied(problem)
    states = states[exact(problem, states) < exact(problem, states).quantile(0.2)]
    counts = [[cells + 1, cells + 1, 3][: len(problem.states)] for cells in (24, 48, 96)]
    found = [margin_at(problem, count, horizon, count[0] // 4 + 1, states) for count in counts]
    errors = [relative_error(margin, exact(problem, states), order=1) for margin in found]
    assert math.log2(errors[0] / errors[-1]) / 2 > 0.8 and errors[-1] < 0.02


@needs_shared
def test_the_air3d_margin_matches_an_independent_solver():
    table = torch.tensor(np.loadtxt(SHARED / "air3d" / "margin.csv", delimiter=",", skiprows=1)).float()
    assert (margin_at(Air3d(), [61, 61, 49], 1.1, 10, table[:, :3]) - table[:, 3]).square().mean() < 2e-5


def test_a_constrained_run_is_safe_conserves_mass_and_closes_the_duality_gap(wall_grid):
    last = wall_grid.report["history"][-1]
    assert wall_grid.status == "safe" and wall_grid.report["audit"]["smallest_clearance"] < 0.03
    assert last["duality_gap"] < 1e-5 and abs(last["mass_ratio"] - 1) < 1e-5
    model = wall_grid.controller._model
    raised = Mesh(model.axes).nodes[model.tables["multiplier"][:, 0] > 1.01 * last["multiplier_floor"]]
    assert len(raised) and Wall().exact_margin(raised).max() < 0.2  # σ rose, and only by the edge or beyond it


def test_without_a_multiplier_step_the_grid_is_unsafe(tmp_path):
    settings = nd.GridSettings(nodes=[31, 31], multiplier_step=0, max_rounds=2)
    assert (
        nd.solve(Wall(), settings, directory=tmp_path, audit=nd.AuditSettings(60, 6, 2), quiet=True).status == "unsafe"
    )


def test_an_infeasible_supply_is_reported(tmp_path):
    solution = nd.solve(Wall(fastest_start=1.8), nd.GridSettings(nodes=[41, 41]), directory=tmp_path, quiet=True)
    assert solution.status == "infeasible" and Wall().exact_margin(torch.tensor([solution.report["example_state"]])) < 0


@given(st.lists(st.integers(2, 9), min_size=3, max_size=3))
@settings(max_examples=6)
def test_compiled_interpolation_agrees_with_torchs(counts):
    system = System(CruiseControl())
    with seeded("table"):
        mesh, states = Mesh(uniform_axes(system, counts)), system.domain.sample(70) * 1.1
        model = GridModel(system, mesh.axes, {"any": torch.randn(len(mesh.nodes), 2)}, torch.zeros(1))
    found = system.fused(lambda state: [model.lookup("any", state)])(states)[0]
    assert found == pytest.approx(model.lookup("any", states), abs=1e-5)


def test_interpolation_is_exact_for_multilinear_functions_up_to_the_very_edge():
    system = System(CruiseControl())
    mesh = Mesh([torch.tensor(nodes).double() for nodes in ([0, 1, 30], [0, 7, 9, 30], [0, 5, 240])])
    states = torch.cat([system.domain.corners().float(), supplied(system.problem)])
    table, wanted = (1 + points[:, 0] * points[:, 1] - points[:, 2] for points in (mesh.nodes, states))
    model = GridModel(system, mesh.axes, {"value": table[:, None]}, torch.zeros(1))
    assert model.value(states) == pytest.approx(wanted, abs=1e-3)
    (compiled,) = (loop := system.loop(lambda state: [model.value(state)])).once(states)
    assert compiled == pytest.approx(wanted, abs=1e-3) and (loop.obstacle is None or system.compile_obstacle)
    assert mesh.interpolate(table.numpy(), states) == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize(
    ("problem", "nodes", "message"),
    [
        (CruiseControl(), [5000] * 3, r"needs about [\d,.]+ GB"),
        (Platoon(), None, "up to four states"),
        (Wall(), [5], "one for each"),
    ],
)
def test_an_impossible_grid_is_refused_at_once(problem, nodes, message):
    with pytest.raises(nd.InputError, match=message):
        GridSolver(System(problem), nd.GridSettings(nodes=nodes), seed=0)


POINTS = np.array([[-1.0], [-0.8], [-0.31], [0.0], [0.05], [0.6], [0.97], [1.2]])


def test_the_two_step_density_matches_the_stationary_closed_form():
    wanted = Decay().exact(torch.tensor(POINTS)).relu().numpy()
    assert nd.density_at(Decay(), torch.zeros_like, POINTS) == pytest.approx(wanted, abs=1e-4)


def test_the_two_step_density_counts_the_divergence_of_the_controller():
    wanted = Decay(rate=1.5).exact(torch.tensor(POINTS)).relu().numpy()
    assert nd.density_at(Decay(), lambda state: -0.5 * state.clamp(-1.5, 1.5), POINTS, step=0.005) == pytest.approx(
        wanted, abs=1e-4
    )


def test_the_two_step_density_matches_the_time_dependent_closed_form():
    time, position = 0.4, np.abs(POINTS[:-1, 0])
    supplied_for = np.minimum(time, -np.log(np.maximum(position, 1e-30)))
    wanted = (1 - np.exp(-2 * supplied_for)) / 2 + np.exp(-2 * time - (position * np.exp(time)) ** 2)
    found = nd.density_at(
        Decay(), torch.zeros_like, POINTS[:-1], time=time, initial=lambda state: (-(state[:, 0] ** 2)).exp()
    )
    assert found == pytest.approx(wanted, abs=1e-4)
