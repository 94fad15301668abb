"""What the backup really keeps, from fine rollouts against the adversary, and how long it takes to find out."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.definition.system import least
from neuraldensity.neural.collocation import jitter
from neuraldensity.neural.safety.game import is_far_out
from neuraldensity.neural.workspace import Workspace
from neuraldensity.simulation import flow


@dataclass(frozen=True)
class EscapeTuning:
    """Lengths are in clearance scales."""

    lost: float = 0.25
    """What the other constraints do after one has fallen this far is of no interest, and erratic."""
    deepest: float = 4.0
    rows: int = 600_000
    """Steps of single runs that are held in memory at once."""
    probes: int = 768
    horizons: int = 5
    """The length of the runs that judge the horizon."""
    change: float = 0.02
    """A margin that falls by less has stopped changing."""
    late_shares: tuple[float, float] = (0.03, 0.003)
    """Of the runs that seem safe after one horizon. The first may outlast the game, and the second the labels."""
    endangered_shares: tuple[float, float] = (0.005, 0.05)
    """Far from danger a margin can wander for ever. So changes after the horizon count only if this share of those runs
    is endangered: the first, or the second once a longer horizon has done harm."""
    horizons_ahead: float = 5.0
    """A run is endangered if it is lost, or would be this much later at its last pace."""


ESCAPES = EscapeTuning()


class Escapes:
    def __init__(self, work: Workspace, step: float | None = None) -> None:
        self.model, self.system, self.step = work.model, work.system, step or work.plan.escape_step
        self._loop = work.system.loop(self._advance)

    @torch.no_grad()
    def __call__(self, starts: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """The states at the start of each step, and the least clearances during it in scales: (steps, batch, ...)."""
        states, lowest = self._loop([starts], [], steps)[1]
        return states, lowest

    def margins(self, starts: Tensor, duration: float) -> Tensor:
        steps = math.ceil(duration / self.step)
        return torch.cat([margins_of(self(chunk, steps)[1]) for chunk in starts.split(self.chunk(steps))])

    def chunk(self, steps: int) -> int:
        return max(256, ESCAPES.rows // steps)

    def _advance(self, state: Tensor) -> tuple[Tensor, ...]:
        model, system = self.model, self.system
        after, lowest = flow.swept(system, state, model.backup(state), model.adversary(state), self.step)
        lowest = torch.minimum(system.clearance(state), lowest) / model.clearance_scale.like(state)
        lowest = torch.where(lowest > -ESCAPES.deepest, lowest, -ESCAPES.deepest)
        return torch.where(is_far_out(system, after), state, after), state, lowest


def margins_of(lowest: Tensor) -> Tensor:
    """The least of (steps, batch, constraints) clearances over time."""
    margins = lowest.amin(0)
    (doomed,) = torch.where((margins < -ESCAPES.lost).sum(-1) > 0)
    if margins.shape[1] > 1 and len(doomed):
        paths = lowest[:, doomed]
        fall = (least(paths) < -ESCAPES.lost).byte().argmax(0)
        before = torch.arange(len(paths), device=paths.device)[:, None, None] <= fall[:, None]
        so_far = paths.masked_fill(~before, math.inf).amin(0)
        margins[doomed] = torch.where(so_far < -ESCAPES.lost, margins[doomed], so_far)
    return margins


def probe_starts(work: Workspace) -> Tensor:
    system, count = work.system, ESCAPES.probes // 2
    anywhere, supplied = system.domain.sample(count, work.device), system.supply.sample(count, work.device)
    return torch.cat([anywhere, jitter(system, supplied, 0.3)])


def settling_times(work: Workspace) -> list[float]:
    """How long most of the backup's margins go on changing, and how long nearly all do. Beyond the horizon, it only
    postpones danger."""
    escapes = Escapes(work)
    steps = math.ceil(work.plan.margin_horizon / escapes.step)
    so_far = least(escapes(probe_starts(work), ESCAPES.horizons * steps)[1]).cummin(0).values
    hopeful = so_far[:, so_far[steps - 1] > 0].clamp(min=-2 * ESCAPES.change)
    if not hopeful.shape[1]:
        return [0.0, 0.0]
    most, nearly_all = (_steps_to_settle(hopeful, share) for share in ESCAPES.late_shares)
    if most > steps and _endangered_share(hopeful, steps) < ESCAPES.endangered_shares[work.horizon.has_retreated]:
        most = _steps_to_settle(hopeful[:steps], ESCAPES.late_shares[0])
    return [most * escapes.step, nearly_all * escapes.step]


def _steps_to_settle(so_far: Tensor, late_share: float) -> float:
    """From each run's least clearance so far, (steps, runs)."""
    return (so_far > so_far[-1] + ESCAPES.change).sum(0).float().quantile(1 - late_share).item()


def _endangered_share(so_far: Tensor, steps_of_a_horizon: int) -> float:
    last, earlier = so_far[-1], so_far[-1 - steps_of_a_horizon]
    return (last + ESCAPES.horizons_ahead * (last - earlier) < 0).float().mean().item()
