"""The margin h(x) = max_u min_d min_t clearance(x_t): first the game's two players, then h under their play."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from neuraldensity import flow
from neuraldensity.control.networks import LEAST_ERROR, NeuralModel
from neuraldensity.control.stress import run_length, stress_runs
from neuraldensity.neural.collocation import jitter, onto_edge, resample
from neuraldensity.neural.stage import Stage
from neuraldensity.neural.workspace import Workspace
from neuraldensity.sets import InputSet
from neuraldensity.system import least

GAME_PARTS = 6
DETOURS_PER_HORIZON = 3
IMITATION = 2.0
SOFTNESS = 0.1
"""The temperature of the minimum over constraints, in clearance scales."""
LINGERING = 0.02
"""The weight of the mean clearance, which guides both players after the closest approach has passed."""


class Detours(NamedTuple):
    """For each run, inputs that replace a player's own for its first few steps. Each count is (batch, 1)."""

    control: Tensor
    control_steps: Tensor
    disturbance: Tensor
    disturbance_steps: Tensor


def play(
    model: NeuralModel, starts: Tensor, steps: int, step: float, order: int, detours: Detours | None = None
) -> Tensor:
    """The path of the backup against the adversary, (steps + 1, batch, states)."""
    path = [starts]
    for index in range(steps):
        control, disturbance = model.backup(path[-1]), model.adversary(path[-1].detach())
        if control.requires_grad:
            control.register_hook(tamed)
        if disturbance.requires_grad:
            disturbance.register_hook(lambda gradient: -tamed(gradient))  # the adversary ascends
        if detours is not None and index < steps // DETOURS_PER_HORIZON:
            control = torch.where(index < detours.control_steps, detours.control, control)
            disturbance = torch.where(index < detours.disturbance_steps, detours.disturbance, disturbance)
        path.append(flow.step(model.system, path[-1], control, disturbance, step, order))
    return torch.stack(path)


def tamed(gradient: Tensor) -> Tensor:
    """Cap each run's gradient near the batch's mean. Runs that graze a switching surface would drown the rest."""
    size = gradient.norm(dim=-1, keepdim=True)
    return gradient * (5 * size.mean() / (size + 1e-30)).clamp(max=1)


def scaled_clearance(model: NeuralModel, path: Tensor) -> Tensor:
    clearance = model.system.clearance(path.flatten(0, 1)) / model.clearance_scale.like(path)
    return clearance.unflatten(0, path.shape[:2])


def margin_losses(
    model: NeuralModel, encoded: Tensor, deficit: Tensor, weight: Tensor, knee: float
) -> dict[str, Tensor]:
    """Fit clearance - h and its local error. Misses beyond `knee` count linearly."""
    estimate, log_error = model.margin_outputs(encoded)
    # Where nothing is lost any negative output is right, which puts the kink of h in the right place.
    miss = torch.where(deficit > 0, estimate - deficit, estimate.relu())
    error = 1 + (estimate.detach().relu() - deficit).abs() / LEAST_ERROR
    return {
        "fit": (weight * ((miss.square() + knee**2).sqrt() - knee)).mean(),
        "error_fit": 0.1 * knee * (weight * (log_error + _capped(error * (-log_error).clamp(max=3).exp()))).mean(),
    }


def _capped(ratio: Tensor) -> Tensor:
    """With this the error's loss is a Laplace likelihood that a wild miss cannot dominate."""
    return 20 * (ratio / 20).asinh()


def relevance(margins: Tensor) -> Tensor:
    """Accuracy matters most where a margin is near 0 and no other is far below."""
    return (0.2 + 1 / (1 + (margins / 0.15).square())) * (0.1 + torch.sigmoid(8 * least(margins) + 3))[:, None]


@torch.no_grad()
def margin_pool(work: Workspace, count: int, informed: bool) -> Tensor:
    """The whole domain and, once the margin is roughly known, the states that a safe controller reaches."""
    model, system, device = work.model, work.system, work.device
    anywhere, starts = system.domain.sample(count // 4, device), system.supply.sample(count // 8, device)
    if not informed:
        return torch.cat([anywhere, starts, jitter(system, starts, 0.3)])
    if not work.progress.round:
        near, far = jitter(system, _reached_with_guard(work, count // 2), 0.15).chunk(2)
        return torch.cat([anywhere, starts, near, onto_edge(model, torch.cat([far, anywhere[: count // 8]]), 0.2, 0.1)])
    visited = torch.cat([work.progress.points["population"], work.progress.points["reached"]]).to(device)
    near, far = jitter(system, resample(visited, 3 * count // 4), 0.08).chunk(2)
    edge = onto_edge(model, torch.cat([far, anywhere[: count // 16]]), 0.1, 0.1)
    return torch.cat([anywhere[-count // 8 :], starts[: count // 16], near, edge])


def _reached_with_guard(work: Workspace, count: int) -> Tensor:
    """There is no policy yet, so the legacy controller stands in, and hands over to the backup near the edge."""
    model, system = work.model, work.system

    def guarded(state: Tensor) -> Tensor:
        tight = least(model.margins(state) / model.clearance_scale.like(state)) < 0.05
        return torch.where(tight[:, None], model.backup(state), system.legacy(state))

    runs = stress_runs(
        model, guarded, work.settings.population // 2, run_length(system) / 2, period=work.plan.rollout_step, samples=60
    )
    time = torch.multinomial((-0.5 * system.discount * runs.times).exp(), count, replacement=True)
    return runs.states[time, torch.randint_like(time, runs.states.shape[1])]


@torch.no_grad()
def is_too_coarse(work: Workspace) -> bool:
    """Whether, where the density meets the edge, the margin's error adds more than the planned stand-off itself."""
    model, states = work.model, work.progress.points["population"].to(work.device)
    spare = model.spare(states)
    allowance = (model.margins(states) - spare - model.standoff) / spare.new_tensor(work.plan.standoff)
    near = spare < 0.05 * model.clearance_scale.like(spare)
    return bool(near.any() and allowance[near].mean() > 1)


class GameStage(Stage):
    """Descent-ascent through rollouts that span the whole escape. A rough margin is fitted along the way."""

    title = "game"
    trains = ("backup", "adversary", "margin")

    def __init__(self, work: Workspace) -> None:
        part = GAME_PARTS - work.progress.pending.count("game")
        rates = [0.02 + 0.49 * (1 + math.cos(math.pi * index / GAME_PARTS)) for index in (part, part + 1)]
        rates = [0.3, 0.02] if work.progress.round else rates
        super().__init__(work, work.plan.scaled(work.settings.game_steps / GAME_PARTS), *rates)
        self.pool = margin_pool(work, 16 * work.settings.population, informed=part > 0)
        self.regretted = resample(self.pool, work.settings.batch_size)

    def losses(self) -> dict[str, Tensor]:
        model, plan = self.model, self.work.plan
        # A fixed step would let the players dodge between the instants that are checked.
        step = plan.margin_horizon / plan.margin_steps * (0.9 + 0.3 * torch.rand(()).item())
        revisited = jitter(self.system, self.regretted[self.draw(self.regretted, 0.125)], 0.1)
        starts = torch.cat([self.pool[self.draw(self.pool, 0.375)], revisited])
        detours = self._detours(len(starts))
        path = play(model, starts.repeat(3, 1), plan.margin_steps, step, 2, detours)
        clearance = scaled_clearance(model, path)
        outcome = soft_least(clearance[1:].amin(0)) + LINGERING * soft_least(clearance).asinh().mean(0)
        weight = 0.1 + torch.sigmoid(8 * outcome.detach() + 3)  # the doomed matter little

        # Gradients cannot tell that turning the other way is better. Detours that paid off are imitated,
        # and their starts revisited.
        plain, swerved, provoked = outcome.detach().chunk(3)
        control, disturbance = detours.control.chunk(3)[1], detours.disturbance.chunk(3)[2]
        regret = (swerved - plain).relu() * input_distance(self.system.controls, model.backup(starts), control)
        regret = regret + (plain - provoked).relu() * input_distance(
            self.system.disturbances, model.adversary(starts), disturbance
        )

        worst = regret.detach().topk(max(1, len(starts) // 32)).indices
        self.regretted = torch.cat([self.regretted[len(worst) :], starts[worst]])

        own = clearance[:, : len(starts)].detach()
        fit = margin_losses(model, model.encode(starts), own[0] - own.amin(0), relevance(own.amin(0)), 0.02)
        idle = 0 * sum(parameter.sum() for parameter in model.networks["adversary"].parameters())  # without a game
        return {
            "objective": idle - (weight * outcome).mean(),
            "regret": IMITATION * (weight[: len(starts)] * regret).mean(),
            **fit,
        }

    @torch.no_grad()
    def outcomes(self) -> Tensor:
        """The margins of a fixed sample of the pool under the players as they are now."""
        plan, starts = self.work.plan, self.pool[:: max(1, len(self.pool) // 2048)]
        path = play(self.model, starts, plan.margin_steps, plan.margin_horizon / plan.margin_steps, order=2)
        return least(scaled_clearance(self.model, path).amin(0))

    def _detours(self, count: int) -> Detours:
        """Three blocks of runs: none, the control's, the disturbance's."""
        controls, disturbances = self.system.controls, self.system.disturbances
        block = torch.arange(3, device=self.device).repeat_interleave(count)[:, None]
        steps = torch.randint_like(block, 1, self.work.plan.margin_steps // DETOURS_PER_HORIZON + 1)
        control, disturbance = (inputs.sample_extremes(3 * count, self.device) for inputs in (controls, disturbances))
        return Detours(control, steps * (block == 1), disturbance, steps * (block == 2))


def input_distance(inputs: InputSet, found: Tensor, wanted: Tensor) -> Tensor:
    return ((found - wanted) / inputs.radius.like(found).clamp(min=1e-30)).square().sum(-1) / max(inputs.size, 1)


def soft_least(values: Tensor) -> Tensor:
    return -SOFTNESS * torch.logsumexp(-values / SOFTNESS, -1)


class MarginStage(Stage):
    """Regress the margin on finer rollouts of the finished players."""

    title = "margin"
    trains = ("margin",)

    def __init__(self, work: Workspace) -> None:
        super().__init__(work, work.plan.scaled(work.settings.margin_steps), 0.5 if work.progress.round else 1.0, 0.002)
        pool = margin_pool(work, work.plan.scaled(16 * work.settings.population), informed=True)
        with torch.no_grad():
            states, clearance, margins = map(torch.cat, zip(*map(self._label, pool.split(4096)), strict=True))
        self.encoded, self.deficit, self.weight = self.model.encode(states), clearance - margins, relevance(margins)

    def _label(self, starts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each rollout runs a little long, so that a few of its later states get a full horizon too."""
        plan = self.work.plan
        steps = 3 * plan.margin_steps
        extra = steps // 5
        path = play(self.model, starts, steps + extra, plan.margin_horizon / steps, order=4)
        clearance = scaled_clearance(self.model, path)
        taken = [0, extra // 3, extra]
        margins = torch.cat([clearance[index : index + steps + 1].amin(0) for index in taken])
        states = path[taken].flatten(0, 1)
        inside = ~self.system.outside(states)
        return states[inside], clearance[taken].flatten(0, 1)[inside], margins[inside]

    def losses(self) -> dict[str, Tensor]:
        rows = self.draw(self.encoded, 4)
        return margin_losses(self.model, self.encoded[rows], self.deficit[rows], self.weight[rows], 0.003)
