"""Algorithms 1 and 2 on a grid: value, disturbance, density and multiplier in turn."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import Infeasible, InputError
from neuraldensity.base.monitor import Monitor
from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import GridSettings
from neuraldensity.definition.system import System, least
from neuraldensity.evidence.stress import close_calls, run_length, stress_runs
from neuraldensity.grid import layout
from neuraldensity.grid.margin import Margin, solve_margin
from neuraldensity.grid.mesh import Mesh, discounted_sum
from neuraldensity.grid.scheme import Scheme
from neuraldensity.models.model import Filtering, Model
from neuraldensity.models.tables import GridModel, node_volumes
from neuraldensity.simulation.scales import duality_gap, measure_scales

MARGIN_STEPS = 14
SETTLED_MARGIN = 0.02
"""In clearance scales."""
STANDOFF_SHARE = 0.004
MORE_CAUTION = 1.6
SETTLED = 0.005
"""The relative change of cost between rounds below which the policy has converged."""
SLIGHT = 0.01
"""Violations under this many stand-offs are the pattern search's resolution."""
NEGLIGIBLE_MASS = 1e-4
STRESS_RUNS = 4500
INERTIA = 0.01
"""Doubled each round. Without it the two players can answer each other in a cycle for ever."""


@dataclass
class Progress:
    margin_done: bool = False
    finished: bool = False
    stopped: bool = False
    multiplier_floor: float = 0.0
    history: list[dict[str, float]] = field(default_factory=list)


class GridSolver:
    """Each round starts from the model's tables alone, so a resumed run repeats itself exactly."""

    def __init__(self, system: System, settings: GridSettings, seed: int) -> None:
        self.system, self.settings, self.seed = system, settings, seed
        if system.has_choice or system.reads_control:
            raise InputError(
                "The grid solver takes neither a Choice nor a clearance of the control. Use solver=neural."
            )
        counts = layout.node_counts(system, settings)
        self.scales = scales = measure_scales(system)
        graded = settings.graded and system.has_constraints and system.has_legacy
        self.mesh = Mesh(layout.graded_axes(system, scales, counts) if graded else layout.uniform_axes(system, counts))
        natural_step = 2 * scales.horizon / math.prod(counts) ** (1 / system.size)
        self.time_step = settings.step or max(
            system.period, min(natural_step, scales.horizon / 20, scales.stable_step / 2)
        )
        standoff = settings.standoff or STANDOFF_SHARE * min(scales.clearance, default=1)

        nodes = self.mesh.nodes
        calm = system.disturbances.center.like(nodes).expand(len(nodes), -1).clone()
        legacy = system.legacy(nodes).clone()
        tables = {name: torch.zeros(len(nodes), 1) for name in ("value", "danger", "density", "multiplier", "deficit")}
        tables |= {
            "policy": torch.zeros_like(legacy),
            "control": legacy,
            "backup": legacy,
            "adversary": calm,
            "disturbance": calm,
        }
        self.model = GridModel(system, self.mesh.axes, tables, torch.full((system.constraint_count,), standoff))
        self.progress = Progress()

    @property
    def step(self) -> int:
        return len(self.progress.history)

    @property
    def history(self) -> list[dict[str, float]]:
        return self.progress.history

    def contents(self) -> dict[str, Any]:
        return {"progress": vars(self.progress)}

    def restore(self, model: Model, training: dict[str, Any]) -> None:
        assert isinstance(model, GridModel)
        self.model, self.mesh, self.progress = model, Mesh(model.axes), Progress(**training["progress"])

    def warm_start(self, stored: dict[str, Any]) -> None:
        """Start from another grid run's controls and value."""
        donor, inputs = stored["model"], self.system.controls
        if len(donor.get("axes", [])) != self.system.size or donor["tables"]["control"].shape[1] != inputs.size:
            raise InputError("init_from needs a grid run with the same numbers of states and controls.")
        weights = Mesh(donor["axes"]).weights(self.mesh.nodes)
        control, value = (
            torch.from_numpy(weights @ donor["tables"][name].numpy()).float() for name in ("control", "value")
        )
        self.model.tables |= {"control": inputs.project(control), "value": value}

    @torch.no_grad()
    def run(self, monitor: Monitor, checkpoint: Callable[[], None]) -> None:
        system, progress, tables = self.system, self.progress, self.model.tables
        if system.has_constraints and not progress.margin_done:
            monitor.stage("margin")
            self.find_margin()
            checkpoint()
        if system.has_constraints:
            self._require_feasible()
        margin = Margin(tables["deficit"][:, 0].numpy(), tables["backup"], tables["adversary"])
        scheme, supply = Scheme(system, self.mesh, margin, self.time_step, 1.0), self._supply()
        while not progress.finished:
            monitor.stage(f"round {len(progress.history)}: value, disturbance, density")
            self._round(scheme, supply)
            monitor.round_done(progress.history[-1], self.model, len(progress.history))
            checkpoint()

    @torch.no_grad()
    def find_margin(self) -> None:
        system, tables = self.system, self.model.tables
        horizon = self.settings.margin_horizon or self.scales.horizon
        steps = min(MARGIN_STEPS, max(4, int(horizon / system.period)))
        change = None if self.settings.margin_horizon else SETTLED_MARGIN * min(self.scales.clearance)
        margin = solve_margin(system, self.mesh, horizon, steps, 3, change)
        horizon *= margin.horizons
        self.model.filtering = Filtering.of(
            system, horizon, horizon, self.scales.stable_step / 3, self.model.standoff.tolist()
        )
        tables |= {"deficit": _table(margin.deficit), "backup": margin.backup, "adversary": margin.adversary}
        tables["disturbance"], self.progress.margin_done = margin.adversary, True

    def _require_feasible(self) -> None:
        """Raise for a start whose whole cell is lost: a margin negative by less could be the grid's error."""
        with seeded("grid feasibility"):
            starts = self.system.supply.sample(20_000)
        corners = torch.from_numpy(self.mesh.weights(starts).indices.reshape(len(starts), -1)).long()
        best = least(self.model.margins(self.mesh.nodes[corners.flatten()])).view_as(corners).amax(1)
        if best.min() < -0.02 * min(self.scales.clearance):
            worst = starts[best.argmin()]
            raise Infeasible(worst.tolist(), float(least(self.model.margins(worst[None]))))

    def _supply(self) -> np.ndarray:
        """φ on the nodes, spread from Sobol points with the interpolation's own weights."""
        supply, total = self.system.supply, np.zeros(self.mesh.size)
        sequence = torch.quasirandom.SobolEngine(supply.code_size, scramble=True, seed=0)
        for _ in range(8):
            states, valid = supply.decode(sequence.draw(2**17))
            total += self.mesh.weights(states[valid]).sum(0)
        return total * self.system.problem.supply_rate / total.sum()

    def _round(self, scheme: Scheme, supply: np.ndarray) -> None:
        system, tables, progress = self.system, self.model.tables, self.progress
        scheme.standoff = min(self.model.standoff.tolist(), default=1)
        multiplier, value = tables["multiplier"][:, 0].double(), tables["value"][:, 0].double().numpy()
        control, disturbance = tables["control"], tables["disturbance"]

        if system.has_cost or multiplier.any() or not torch.equal(control, system.legacy(self.mesh.nodes)):
            control = scheme.best_control(value, multiplier, control, disturbance)
        if system.is_game and system.has_constraints and progress.history:
            inertia = INERTIA * 2.0 ** len(progress.history)
            disturbance = scheme.worst_disturbance(
                self._danger(scheme, control, disturbance), control, disturbance, inertia
            )
        violation = scheme.over_nodes(lambda rows: scheme.violation(rows, control[rows]))
        cost = system.cost(self.mesh.nodes, control).double()
        running = (cost + multiplier * violation).numpy()

        forward, volumes = (
            scheme.transitions(control, disturbance, violation <= SLIGHT),
            node_volumes(self.mesh.axes).numpy(),
        )
        backward = forward.T.tocsr()  # the density's scheme is the adjoint of the value's
        mass = tables["density"][:, 0].numpy() * volumes
        violating = (violation > SLIGHT).numpy()
        for tolerance in (1e-3, 1e-8):  # only a round that may be the last is solved tightly
            value = discounted_sum(forward, scheme.length * running, scheme.decay, value, tolerance)
            mass = discounted_sum(backward, scheme.length * supply, scheme.decay, mass, tolerance)
            figures = self._figures(float(value @ supply), mass, running, cost.numpy(), violating)
            settled, last = self._settled(figures), len(progress.history) >= self.settings.max_rounds
            if not (settled or last):
                break

        offset = control - system.legacy(self.mesh.nodes)
        if multiplier.any():
            offset += scheme.overshoot(control)
        tables |= {"control": control, "policy": offset, "disturbance": disturbance}
        tables |= {"value": _table(value), "density": _table(mass / volumes)}
        if settled or last:
            figures |= self._stress()
            progress.stopped = settled and (self.settings.tolerance > 0 or not figures["close_calls"])
        progress.finished = progress.stopped or last
        progress.history.append(figures)
        if not progress.finished:
            self._dual_step(figures, mass / volumes * volumes.sum() / system.mass, violating)

    def _danger(self, scheme: Scheme, control: Tensor, disturbance: Tensor) -> np.ndarray:
        """κVᵈ, of an indicator that falls strictly with the margin, so that it still ranks disturbances when all
        are safe."""
        margin = scheme.over_nodes(lambda rows: scheme.margin_at(self.mesh.nodes[rows])).numpy()
        indicator = 0.5 - np.arctan(margin / (0.3 * min(self.scales.clearance))) / np.pi
        guess = self.model.tables["danger"][:, 0].numpy()
        danger = discounted_sum(
            scheme.transitions(control, disturbance), (1 - scheme.decay) * indicator, scheme.decay, guess, 1e-3
        )
        self.model.tables["danger"] = _table(danger)
        return danger

    def _figures(
        self, primal: float, mass: np.ndarray, running: np.ndarray, cost: np.ndarray, violating: np.ndarray
    ) -> dict[str, float]:
        dual = float(mass @ running)
        return {
            "round": len(self.progress.history),
            "cost": float(mass @ cost) / self.system.problem.supply_rate,
            "violating_mass": float(mass @ violating) / self.system.mass,
            "mass_ratio": float(mass.sum()) / self.system.mass,
            "value_on_supply": primal,
            "cost_on_density": dual,
            "duality_gap": duality_gap(primal, dual, self.system.mass * self.scales.cost),
            "multiplier_floor": self.progress.multiplier_floor,
            "multiplier_max": float(self.model.tables["multiplier"].max()),
            "standoff": min(self.model.standoff.tolist(), default=0),
        }

    def _settled(self, figures: dict[str, float]) -> bool:
        history = self.progress.history
        steady = bool(history) and abs(figures["cost"] - history[-1]["cost"]) <= SETTLED * abs(figures["cost"])
        # After more caution the cost is expected to move, and one round has already adapted the policy to it.
        steady = steady or bool(history and history[-1].get("close_calls"))
        return steady and figures["violating_mass"] <= max(self.settings.tolerance, NEGLIGIBLE_MASS)

    def _stress(self) -> dict[str, float]:
        with seeded(self.seed, "grid stress", len(self.progress.history)):
            runs = stress_runs(self.model, self.model.policy, STRESS_RUNS, run_length(self.system))
        return {
            "unsafe_runs": runs.unsafe.float().mean().item(),
            "close_calls": close_calls(self.model, runs).float().mean().item(),
        }

    def _dual_step(self, figures: dict[str, float], relative_density: np.ndarray, violating: np.ndarray) -> None:
        """σ ← σ + α·ρ·1_Xd, over a floor raised by the total. ρ enters as ρ / (ρ + its mean), because it is
        singular."""
        step = self.settings.multiplier_step * self.scales.cost * 2.0 ** len(self.progress.history)
        failed = figures.get("close_calls", 0) > 0
        rise = step * (1.0 if failed else min(1.0, figures["violating_mass"] / (10 * NEGLIGIBLE_MASS)))
        self.progress.multiplier_floor += rise
        self.model.tables["multiplier"] += _table(rise + step * violating * relative_density / (1 + relative_density))
        if failed and self.settings.standoff is None:
            self.model.standoff = self.model.standoff * MORE_CAUTION


def _table(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values).float()[:, None]
