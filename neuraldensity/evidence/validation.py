"""A run beside the grid's answer to the same problem, compared where the density is."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import least
from neuraldensity.evidence.stress import run_length
from neuraldensity.models.model import Model
from neuraldensity.simulation import flow, signals

RUNS = 2000
POINTS = 40_000
DENSITY_CELLS = 64


@dataclass(frozen=True)
class Agreement:
    quantity: str
    measure: str
    difference: float
    tolerance: float

    @property
    def passed(self) -> bool:
        return self.difference <= self.tolerance


@torch.no_grad()
def compare_models(run: Model, reference: Model, draws: tuple[Tensor, Tensor]) -> list[Agreement]:
    """`draws` holds states drawn from each model's own density. Both controllers face the reference's disturbance."""
    system = run.system
    with seeded("validation"):
        starts = system.supply.sample(RUNS)
    worst, duration = signals.feedback(reference.disturbance), run_length(system) * 2 / 3
    ours, theirs = (flow.simulate(system, model.policy, worst, starts, duration) for model in (run, reference))
    # Interpolation carries some of the grid's density across the edge, where the two solvers price differently.
    points = draws[1][least(reference.spare(draws[1])) >= 0]
    reach = system.controls.radius.like(points).norm()

    def relative(found: Tensor, wanted: Tensor) -> float:
        gap = (found - wanted).abs().mean().item()
        return gap and gap / max(wanted.abs().mean().item(), 1e-30)

    policy = ((run.policy(points) - reference.policy(points)).norm(dim=-1) / reach).mean().item()
    excess = (ours.cost.mean() - theirs.cost.mean()).item()
    rows = [
        Agreement("value", "mean difference / mean", relative(run.value(points), reference.value(points)), 0.25),
        Agreement("policy", "mean difference / half-range", policy, 0.25),
        Agreement("density", f"total variation on about {DENSITY_CELLS} cells", _total_variation(run, *draws), 0.25),
        Agreement(
            "closed-loop cost",
            "excess over the grid's",
            excess and excess / max(abs(theirs.cost.mean().item()), 1e-30),
            0.15,
        ),
        Agreement("unsafe runs", f"of {RUNS}", float(ours.unsafe.sum()), 0),
    ]
    if system.has_constraints:
        gap = (least(run.margins(points)) - least(reference.margins(points))).abs().mean()
        rows.insert(
            2,
            Agreement(
                "margin",
                "mean difference / supply's clearance",
                (gap / least(system.clearance(starts)).mean()).item(),
                0.05,
            ),
        )
    return rows


def _total_variation(model: Model, first: Tensor, second: Tensor) -> float:
    """On coarse cells, because the true density is singular and each solver blurs it in its own way."""
    system = model.system
    bins = max(2, round(DENSITY_CELLS ** (1 / system.size)))
    cubes = [system.to_cube(points) for points in (first, second)]
    low, high = cubes[1].quantile(torch.tensor([0.005, 0.995]), dim=0)
    place = bins ** torch.arange(system.size)
    cells = [(((cube - low) / (high - low + 1e-9) * bins).long().clamp(0, bins - 1) * place).sum(-1) for cube in cubes]
    shares = [cell.bincount(minlength=bins**system.size) / len(cell) for cell in cells]
    return (shares[0] - shares[1]).abs().sum().item() / 2
