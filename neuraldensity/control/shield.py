"""The one-step shield, and the batching of input pairs that it shares with the CBF baseline."""

from collections.abc import Callable

import torch
from torch import Tensor

from neuraldensity.compiled.special import only_where
from neuraldensity.definition.system import System
from neuraldensity.models.model import Model, Policy
from neuraldensity.simulation import flow

GIVEN_UP_STANDOFF = 0.6
"""The shield lets the policy use this much of the stand-off, so that it leaves a well-trained one alone."""
BLENDS = 4
BISECTIONS = 4
"""Between two blends. In a wide bracket the remedy for a slip is so steep that it magnifies rounding."""
RAMP = 0.15, 0.5
"""The backup's share grows no faster than over a shortfall of this many stand-offs, and this share of what the margin's
error adds to them. Where the input hardly moves the margin, or that is known to metres, to steer by its millimetres
would only magnify rounding."""
SLIP = 0.05
"""An interpolated blend may miss the level by this many stand-offs, and is fully replaced at three times that."""


def every_pair(state: Tensor, controls: Tensor, disturbances: Tensor) -> tuple[list[Tensor], tuple[int, int, int]]:
    """Each of the stacked controls with each of the stacked disturbances, as one batch, and the shape it unfolds to."""
    shape = controls.shape[0], disturbances.shape[0], state.shape[0]
    parts = state[None, None], controls[:, None], disturbances[None]
    return [part.expand(*shape, -1).flatten(0, 2) for part in parts], shape


def after_one_period(
    system: System, function: Callable[[Tensor], Tensor], state: Tensor, controls: Tensor, disturbances: Tensor
) -> Tensor:
    """`function` of the next state, (controls, disturbances, batch, outputs), for inputs stacked on a leading axis."""
    rows, shape = every_pair(state, controls, disturbances)
    return function(flow.step(system, rows[0], rows[1], rows[2], system.period)).unflatten(0, shape)


def sendable(model: Model, state: Tensor, control: Tensor) -> Tensor:
    """A safeguard's blend goes on to the next choice on the backup's side."""
    return model.system.sendable(state, control, model.backup(state) if model.system.has_choice else None)


def shielded(model: Model, state: Tensor, control: Tensor, skip_passed: bool) -> Tensor:
    """`control` where the margin survives the period, else the first blend toward the backup for which it does.

    Without `skip_passed` nothing branches on the data, which is what gradients need.
    """
    rooms = _rooms(model, state, control[None])[0]
    passes = rooms.amin(-1) >= 0
    if not skip_passed:
        return torch.where(passes[:, None], control, _blend(model, state, control, rooms))
    return only_where(~passes, lambda *rows: [_blend(model, *rows)], [state, control, rooms], [control])[0]


def shielded_policy(model: Model, state: Tensor, skip_passed: bool = True) -> tuple[Tensor, Tensor]:
    control = shielded(model, state, bare := model.policy(state), skip_passed)
    return control, (control != bare).any(-1, keepdim=True).float()


class Shielded(Policy):
    def __init__(self, model: Model) -> None:
        self._model, self.searches = model, model.policy.searches

    def __call__(self, state: Tensor) -> Tensor:
        return self.decide(state)[0]

    def decide(self, state: Tensor) -> tuple[Tensor, Tensor]:
        return shielded_policy(self._model, state, skip_passed=not torch.is_grad_enabled())


def policy_of(model: Model, shield: bool) -> Policy:
    return Shielded(model) if shield and model.system.has_constraints else model.policy


def _rooms(model: Model, state: Tensor, controls: Tensor) -> Tensor:
    """The spare after one period, in stand-offs above the shield's level: (controls, batch, constraints)."""
    system = model.system
    disturbances = model.adversary(state)[None]
    if system.is_game:
        disturbances = torch.cat([disturbances, system.disturbances.around(disturbances[0])])
    spare = after_one_period(system, model.spare, state, controls, disturbances)
    return (spare / model.standoff).amin(1) + GIVEN_UP_STANDOFF


def _blend(model: Model, state: Tensor, control: Tensor, rooms: Tensor) -> Tensor:
    """The crossing is interpolated in the last bracket, so that the input is continuous in the state."""
    toward, room = model.backup(state) - control, rooms.amin(-1)

    def tried(*shares: Tensor) -> Tensor:
        """Each share of the way to the backup, and the room that it leaves: (shares, batch, 2)."""
        stacked = torch.stack(shares)
        return torch.stack([stacked, _rooms(model, state, control + stacked[..., None] * toward).amin(-1)], -1)

    shares = [torch.full_like(room, index / BLENDS) for index in range(BLENDS + 1)]
    blends = [torch.stack([shares[0], room], -1), *tried(*shares[1:])]
    near = far = blends[-1]
    for index in reversed(range(BLENDS)):
        holds = blends[index + 1][:, 1:] >= 0
        near, far = torch.where(holds, blends[index], near), torch.where(holds, blends[index + 1], far)
    for _ in range(BISECTIONS):
        (middle,) = tried((near[:, 0] + far[:, 0]) / 2)
        near, far = torch.where(middle[:, 1:] >= 0, near, middle), torch.where(middle[:, 1:] >= 0, middle, far)
    crossing = (near[:, 1] / (near[:, 1] - far[:, 1]).clamp(max=-1e-12)).clamp(0, 1)
    share = near[:, 0] + crossing * (far[:, 0] - near[:, 0])
    # Interpolation falls short across a kink, as where a speed limit swallows the input. Then take the checked end.
    shortfall = -tried(share)[0, :, 1]
    share = share + (far[:, 0] - share) * ((shortfall - SLIP) / (2 * SLIP)).clamp(0, 1)
    share = torch.where(share > (most := _ramp(model, state, rooms)), most, share)
    return sendable(model, state, model.system.controls.project(control + share[:, None] * toward))


def _ramp(model: Model, state: Tensor, rooms: Tensor) -> Tensor:
    error = (model.margins(state) - model.spare(state)) / model.standoff - 1
    return (-rooms / (RAMP[0] + RAMP[1] * error)).amax(-1)
