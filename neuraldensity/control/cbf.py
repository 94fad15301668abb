"""The CBF-QP baseline, in the sampled-data form: b(next state) >= exp(-αT)·b(state) for every disturbance."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from neuraldensity.control import qp
from neuraldensity.control.arrays import States
from neuraldensity.control.controller import Controller
from neuraldensity.control.model import Model
from neuraldensity.control.shield import after_one_period
from neuraldensity.errors import InputError
from neuraldensity.problem import Problem, defines
from neuraldensity.scales import measure_scales
from neuraldensity.sets import Ball
from neuraldensity.system import System, columns

LINEARISATIONS = 3
MOST_CORNERS = 8
NUDGE = 0.02
BUFFER = 5e-5
"""How far above 0 a hand-made barrier is steered, in clearance scales. It absorbs rounding and integration error."""
RETREATS = torch.tensor([0, 3e-4, 0.001, 0.003, 0.01, 0.02, 0.04, 0.08, 0.15, 0.4, 1])


class Filtered(NamedTuple):
    control: Any
    infeasible: Any
    """Whether no input met the barrier condition, so that the safest one was applied."""


class CbfFilter:
    """The input nearest the legacy one that keeps the barrier. Called like a `Controller`.

    Give a `Problem` that defines `barrier`, or a trained `Controller`, whose margin serves where its problem has none.
    """

    def __init__(self, source: Problem | Controller, alpha: float) -> None:
        if not 0 < alpha < math.inf:
            raise InputError(f"alpha={alpha} is impossible. Give a positive rate.")
        model = source._model if isinstance(source, Controller) else None
        self._system = source._system if isinstance(source, Controller) else System(source)
        self._barrier, self._alpha = Barrier(self._system, model), alpha

    def __call__(self, state: Any) -> Any:
        return self.decide(state).control

    def decide(self, state: Any) -> Filtered:
        states = States(self._system, state)

        def joined(batch: Tensor) -> Tensor:
            control, infeasible = self._barrier.filter(batch, batch.new_full((len(batch),), self._alpha))
            return torch.cat([control, infeasible[:, None]], -1)

        result = states.map(joined)
        return Filtered(states.answer_control(self._system, result[:, :-1]), states.answer(result[:, -1] > 0))


class Barrier:
    def __init__(self, system: System, model: Model | None) -> None:
        self.system, self.model, self.is_learned = system, model, not defines(system.problem, "barrier")
        if not (system.has_legacy and system.has_constraints):
            raise InputError("The CBF baseline filters a legacy controller for safety. Define legacy and clearance.")
        if self.is_learned and model is None:
            raise InputError(
                "This problem defines no barrier. Define one, or pass a trained Controller to use its margin."
            )
        self.reach = float(system.controls.radius.exact.max())
        self.buffer = BUFFER * min(measure_scales(system).clearance)

    def __call__(self, state: Tensor) -> Tensor:
        if self.is_learned and self.model is not None:
            return self.model.spare(state)
        return columns(self.system.problem.barrier(state))

    def filter(self, state: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
        """The controls, and where the QP was infeasible. `alpha` is (batch,)."""
        control, now = self.system.legacy(state).clone(), self(state)
        decay = (-alpha * self.system.period).exp()[:, None]
        # Within the buffer the barrier need only hold. Asking it to rise where it cannot is what chatters at rest.
        floor = torch.where(
            now > self.buffer, self.buffer + decay * (now - self.buffer), torch.maximum(now, decay * now)
        )
        disturbances = self._disturbances(state, control)
        active = ~(self._slack(state, control[None], disturbances, floor)[0].amin(-1) >= 0)
        infeasible = torch.zeros_like(active)
        if active.any():
            control[active], infeasible[active] = self._solve(
                state[active], control[active], disturbances[:, active], floor[active]
            )
        return control, infeasible

    def _disturbances(self, state: Tensor, control: Tensor) -> Tensor:
        """The corners of a box, or the point of a ball that most lowers each barrier: (count, batch, size)."""
        inputs = self.system.disturbances
        if not isinstance(inputs, Ball):
            return inputs.corners().to(state)[:, None].expand(-1, len(state), -1)
        axes = torch.eye(inputs.size)
        ends = inputs.extreme(torch.cat([axes, -axes]))[:, None].expand(-1, len(state), -1)
        ahead, behind = after_one_period(self.system, self, state, control[None], ends)[0].chunk(2)
        return inputs.extreme((behind - ahead).permute(2, 1, 0))

    def _slack(self, state: Tensor, controls: Tensor, disturbances: Tensor, floor: Tensor) -> Tensor:
        """(controls, batch, barriers), under the worst of `disturbances`."""
        return after_one_period(self.system, self, state, controls, disturbances).amin(1) - floor

    def _solve(self, state: Tensor, legacy: Tensor, disturbances: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
        """The condition is not linear in the input, so solve QPs until they agree, and check the answer on it."""
        control, rows = legacy.clone(), torch.arange(len(state))
        for _ in range(LINEARISATIONS):
            moved = self._linearised(state[rows], legacy[rows], control[rows], disturbances[:, rows], floor[rows])
            unsettled = (moved - control[rows]).norm(dim=-1) > NUDGE * self.reach
            control[rows] = moved
            if not len(rows := rows[unsettled]):
                break
        infeasible = torch.zeros(len(state), dtype=torch.bool)
        short = ~(self._slack(state, control[None], disturbances, floor)[0] >= -self._rounding(floor)).all(-1)
        if short.any():
            control[short], infeasible[short] = self._retreat(
                state[short], control[short], disturbances[:, short], floor[short]
            )
        return control, infeasible

    def _rounding(self, floor: Tensor) -> Tensor:
        """The shortfall that is let pass. Without it, a rounding error at rest would be met with full braking."""
        return 0.01 * floor.clamp(0.1 * self.buffer, self.buffer) + 2e-7 * floor.abs()

    def _linearised(
        self, state: Tensor, legacy: Tensor, control: Tensor, disturbances: Tensor, floor: Tensor
    ) -> Tensor:
        inputs, reach = self.system.controls, self.reach
        center, nudges = inputs.center.like(state), NUDGE * reach * torch.eye(inputs.size)[:, None]
        slack = self._slack(state, torch.cat([control[None], control + nudges, control - nudges]), disturbances, floor)
        normals = ((slack[1 : 1 + inputs.size] - slack[1 + inputs.size :]) / (2 * NUDGE)).permute(1, 2, 0)
        levels = (normals * ((control - center) / reach)[:, None]).sum(-1) - slack[0]
        parts = (legacy - center) / reach, normals, levels
        targets, slopes, bounds = (part.double().nan_to_num(0, 0, 0).contiguous().numpy() for part in parts)
        solution, _ = qp.nearest(targets, slopes, bounds, inputs.radius.exact.numpy() / reach, isinstance(inputs, Ball))
        return inputs.project(center + reach * torch.from_numpy(solution).float())

    def _retreat(self, state: Tensor, control: Tensor, disturbances: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
        """Move toward the safest input on offer, until the condition holds or holds as nearly as it can."""
        inputs, rows = self.system.controls, torch.arange(len(state))
        corners = inputs.corners().to(state)
        corners = corners if len(corners) <= MOST_CORNERS else corners[[0, -1]]
        backup = [] if self.model is None else [self.model.backup(state)]
        options = torch.stack([control, *backup, *corners[:, None].expand(-1, len(state), -1)])
        slack = self._slack(state, options, disturbances, floor).nan_to_num(-torch.inf)
        # Slack beyond 0 still counts, a little, so that the retreat heads for the inside of the feasible set.
        safest = options[(slack.amin(-1) + 1e-3 * slack.clamp(max=self.buffer).mean(-1)).argmax(0), rows]
        line = control + RETREATS[:, None, None] * (safest - control)
        slack = (self._slack(state, line, disturbances, floor) + self._rounding(floor)).amin(-1).nan_to_num(-torch.inf)
        best = slack.amax(0)
        enough = slack >= (best - 1e-3 * self.buffer).clamp(max=0)
        return line[enough.float().argmax(0), rows], ~(best >= -0.1 * self.buffer)
