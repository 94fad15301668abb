"""Where the residuals are taken: along the supply's flow, and along the edge of the safe set."""

import torch
from torch import Tensor

from neuraldensity.definition.system import System, least
from neuraldensity.models.networks import NeuralModel
from neuraldensity.neural.records import Points
from neuraldensity.simulation.flow import Runs

CHUNK = 16_384
SLIDES = 4
LONGEST_SLIDE = 0.2
"""Of the domain."""
MOST_AXES, MOVED_AXES = 6, 4
"""Of more axes only a few are moved at once. Where many constraints are tight together, moving all would break one, and
those states would never be trained on."""


def resample(points: Tensor, count: int) -> Tensor:
    return points[torch.randint(len(points), (count,), device=points.device)]


def scatter(system: System, points: Tensor, widest: float) -> Tensor:
    """Move each point by up to `widest` of the domain, most of them by far less."""
    spread = widest * 0.01 ** torch.rand_like(points[:, :1])
    if system.size > MOST_AXES:
        spread = spread * (torch.rand_like(points) < MOVED_AXES / system.size)
    return system.confine(points + spread * system.width.like(points) * torch.randn_like(points))


def jitter(system: System, points: Tensor, widest: float) -> Tensor:
    """The same, within the domain."""
    return system.domain.project(scatter(system, points, widest))


def states_of(runs: Runs, fading: float, count: int) -> Tensor:
    """Recorded states, ever fewer of the later ones at the rate `fading`. Danger may come late, so none is left out."""
    time = torch.multinomial((-fading * runs.times).exp() + 0.02, count, replacement=True)
    return runs.states[time, torch.randint_like(time, runs.states.shape[1])]


@torch.no_grad()
def onto_edge(model: NeuralModel, points: Tensor, inside: float, outside: float) -> Tensor:
    """Slide points along the margin's gradient until their least spare is between -`outside` and `inside` scales."""
    system, scale, width = model.system, model.clearance_scale.like(points), model.system.width.like(points)

    def newton(state: Tensor, level: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            state = state.detach().requires_grad_()
            miss = least(model.spare(state) / scale) - level
            slope = torch.autograd.grad(miss.sum(), state)[0].nan_to_num(0, 0, 0) * width
        move = slope * (miss.detach() / slope.square().sum(-1).clamp(min=1e-12))[:, None]
        return [system.into_domain(state.detach() - move.clamp(-LONGEST_SLIDE, LONGEST_SLIDE) * width)]

    levels = torch.empty_like(points[:, 0]).uniform_(-outside, inside) * torch.rand_like(points[:, 0])
    loop, chunks = system.loop(newton), zip(points.split(CHUNK), levels.split(CHUNK), strict=True)
    return torch.cat([loop([chunk], [level.expand(SLIDES, -1)], SLIDES)[0][0] for chunk, level in chunks])


@torch.no_grad()
def _least_spare(model: NeuralModel, points: Tensor) -> Tensor:
    return torch.cat([least(model.spare(chunk) / model.clearance_scale.like(chunk)) for chunk in points.split(CHUNK)])


def viable(model: NeuralModel, points: Tensor, depth: float) -> Tensor:
    """The points at most `depth` scales beyond the edge. All of them, should there be none."""
    keep = _least_spare(model, points) > -depth
    return points[keep] if keep.any() else points


def tightest(model: NeuralModel, points: Tensor, count: int) -> Tensor:
    return points[_least_spare(model, points).argsort()[: max(count, 1)]]


@torch.no_grad()
def edge_pool(model: NeuralModel, reached: Tensor, count: int, inside: float, outside: float) -> Tensor:
    """Points near the edge of the safe set: mostly by the states reached, since a real disturbance goes anywhere."""
    system = model.system
    near = jitter(system, resample(reached, count - count // 4), 0.1)
    anywhere = system.domain.sample(count // 4, reached.device)
    return viable(model, onto_edge(model, torch.cat([near, anywhere]), inside, outside), 2 * outside)


def counterexamples_in(points: Points) -> list[Tensor]:
    """The last survey's and the earlier ones, where there are any."""
    parts = points["counterexamples"], points.get("earlier_counterexamples")
    return [part for part in parts if part is not None and len(part)]


def control_pool(model: NeuralModel, points: Points, count: int, band: float) -> Tensor:
    """The collocation points of a round. `band` is the width of the layer at the edge, in clearance scales."""
    system = model.system
    device, share = model.standoff.device, max(1, count // 16)
    reached = points["reached"].to(device)
    if not system.has_constraints:
        flow = jitter(system, resample(points["population"].to(device), 4 * share), 0.05)
        return torch.cat([flow, system.supply.sample(4 * share, device), system.domain.sample(8 * share, device)])
    reached = viable(model, reached, band)
    parts = [
        system.supply.sample(3 * share, device),
        jitter(system, resample(points["population"].to(device), 5 * share), 0.02),
        jitter(system, resample(reached, 3 * share), 0.05),
        system.domain.sample(share, device),
        edge_pool(model, reached, 4 * share, 10 * band, band),
    ]
    parts += [jitter(system, resample(part.to(device), 2 * share), 0.01) for part in counterexamples_in(points)]
    return viable(model, torch.cat(parts), 2 * band)
