"""The CBF-QP baseline, in the sampled-data form: b(state after T) >= exp(-αT)·b(state) for every disturbance."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.precision import in_float32
from neuraldensity.compiled.special import in_numpy, only_where, repeated
from neuraldensity.control.arrays import States
from neuraldensity.control.controller import Controller
from neuraldensity.control.loop import Loop, Remembering
from neuraldensity.control.shield import every_pair
from neuraldensity.definition.problem import Problem, defines
from neuraldensity.definition.sets import Ball, Constant
from neuraldensity.definition.system import System
from neuraldensity.evidence import qp
from neuraldensity.models.model import Model
from neuraldensity.simulation import flow
from neuraldensity.simulation.scales import input_units, measure_scales

LINEARISATIONS = 3
OVERSHOOT, BISECTIONS = 0.1, 5
"""An answer that leaves this share of the legacy input's shortfall to spare is bisected back toward that."""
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
    """The input nearest the legacy one, by the problem's cost, that keeps the barrier. Called like a `Controller`.

    Give a `Problem` that defines `barrier`, or a trained `Controller`, whose margin serves where its problem has none.
    The input must keep it over one period, and also if it were held for `look_ahead` periods.
    """

    @in_float32()
    def __init__(self, source: Problem | Controller, alpha: float, look_ahead: int = 1) -> None:
        if not 0 < alpha < math.inf:
            raise InputError(f"alpha={alpha} is impossible. Give a positive rate.")
        if not (1 <= look_ahead < math.inf and look_ahead % 1 == 0):
            raise InputError(f"look_ahead={look_ahead} is impossible. Give a whole number of periods, at least 1.")
        model = source._model if isinstance(source, Controller) else None
        self._system = source._system if isinstance(source, Controller) else System(source)
        self._barrier, self._alpha = Barrier(self._system, model, int(look_ahead)), alpha

    def __call__(self, state: Any) -> Any:
        return self.decide(state).control

    def decide(self, state: Any) -> Filtered:
        self._remembering.require_none("loop(measurement)")
        control, infeasible = self._decided(states := States(self._system, state), None)
        return Filtered(states.answer_control(self._system, control), states.answer(infeasible))

    def start(self) -> Loop:
        """The filter with the memory of the controller that it was made from. `acted` is its `infeasible`."""
        return Loop(self)

    @cached_property
    def _remembering(self) -> Remembering:
        return Remembering(self._system)

    def _decided(self, states: States, desired: Any) -> tuple[Tensor, Tensor]:
        if desired is not None:
            raise InputError(
                "The CBF baseline filters only the legacy controller. Give commands to a controller's loop."
            )

        def joined(batch: Tensor) -> Tensor:
            control, infeasible = self._barrier.filter(batch, batch.new_full((len(batch),), self._alpha))
            return torch.cat([control, infeasible[:, None]], -1)

        result = states.map(joined)
        return result[:, :-1], result[:, -1] > 0


def cbf_law(model: Model, look_ahead: int = 1) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
    """The baseline as a `Tuned` law of α. It sees what the trained controller sees."""
    barrier = Barrier(model.trained.system, model.trained, look_ahead)
    return lambda state, alpha: barrier.filter(model.belief(state), alpha)


class Barrier:
    def __init__(self, system: System, model: Model | None, look_ahead: int = 1) -> None:
        self.system, self.model, self.is_learned = system, model, not defines(system.problem, "barrier")
        if not (system.has_legacy and system.has_constraints):
            raise InputError("The CBF baseline filters a legacy controller for safety. Define legacy and clearance.")
        if self.is_learned and model is None:
            raise InputError(
                "This problem defines no barrier. Define one, or pass a trained Controller to use its margin."
            )
        radius, units = system.controls.radius.exact, input_units(system)
        reach = units * (radius / units).max()  # in which all inputs cost the same
        self._reach, self._radius = Constant(reach), (radius / reach).numpy()
        self._nudge = Constant(NUDGE * torch.where(radius > 0, radius, reach))
        scales = measure_scales(system)
        self.buffer, self._beyond = BUFFER * min(scales.clearance), (look_ahead - 1) * system.period
        self._steps_beyond = math.ceil(self._beyond / scales.stable_step - 1e-6)
        self._times = [system.period, look_ahead * system.period][: 1 + (look_ahead > 1)]

    def __call__(self, state: Tensor) -> Tensor:
        if self.is_learned and self.model is not None:
            return self.model.spare(state)
        return self.system.barrier(state)

    def filter(self, state: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
        """The controls, and where the QP was infeasible. `alpha` is (batch,)."""
        legacy, now = self.system.legacy(state), self(state)
        floor = torch.cat([self._floor(now, (-alpha * time).exp()[:, None]) for time in self._times], -1)
        condition = state, self._disturbances(state, legacy), floor
        active = ~(self._slack(legacy[None], *condition)[0].amin(-1) >= 0)
        control, infeasible = only_where(active, self._solve, [legacy, *condition], [legacy, torch.zeros_like(active)])
        return self.system.sendable(state, control, 2 * control - legacy), infeasible

    def _floor(self, now: Tensor, decay: Tensor) -> Tensor:
        """Within the buffer the barrier need only hold. Asking it to rise where it cannot is what chatters at rest."""
        return torch.where(
            now > self.buffer, self.buffer + decay * (now - self.buffer), torch.maximum(now, decay * now)
        )

    def _ahead(self, state: Tensor, controls: Tensor, disturbances: Tensor) -> Tensor:
        """The barriers after one period, and then those after the look-ahead: (controls, disturbances, batch, all)."""
        rows, shape = every_pair(state, controls, disturbances)

        def held(duration: float, state: Tensor, control: Tensor, disturbance: Tensor) -> list[Tensor]:
            return [flow.step(self.system, state, control, disturbance, duration), control, disturbance]

        rows = held(self.system.period, *rows)
        barriers = [self(rows[0])]
        if steps := self._steps_beyond:
            barriers.append(self(repeated(partial(held, self._beyond / steps), rows, steps)[0]))
        return torch.cat(barriers, -1).unflatten(0, shape)

    def _disturbances(self, state: Tensor, control: Tensor) -> Tensor:
        """The corners of a box, or the point of a ball that most lowers each barrier: (batch, count, size)."""
        inputs = self.system.disturbances
        if inputs.needs_guess and self.model is not None:
            return inputs.around(self.model.adversary(state)).transpose(0, 1)
        if not isinstance(inputs, Ball):
            return inputs.corners().to(state).expand(len(state), -1, -1)
        axes = torch.eye(inputs.size)
        ends = inputs.extreme(torch.cat([axes, -axes]))[:, None].expand(-1, len(state), -1)
        ahead, behind = self._ahead(state, control[None], ends)[0].chunk(2)
        return inputs.extreme((behind - ahead).permute(1, 2, 0))

    def _slack(self, controls: Tensor, state: Tensor, disturbances: Tensor, floor: Tensor) -> Tensor:
        """(controls, batch, barriers), under the worst of `disturbances`."""
        return self._ahead(state, controls, disturbances.transpose(0, 1)).amin(1) - floor

    def _solve(self, legacy: Tensor, *condition: Tensor) -> Sequence[Tensor]:
        """The condition is not linear in the input, so solve QPs until they agree, and check the answer on it."""
        control, unsettled = self._linearised(legacy, legacy, *condition)
        for _ in range(LINEARISATIONS - 1):
            control, unsettled = only_where(
                unsettled, self._linearised, [legacy, control, *condition], [control, unsettled]
            )
        missing, left = self._slack(torch.stack([legacy, control]), *condition)
        short = ~(left >= -self._rounding(condition[-1])).all(-1)
        wasteful = left.amin(-1) > torch.maximum(
            -OVERSHOOT * missing.amin(-1), torch.full_like(left[:, 0], self.buffer)
        )
        (control,) = only_where(wasteful, self._drawn_back, [legacy, control, *condition], [control])
        return only_where(short, self._retreat, [control, *condition], [control, torch.zeros_like(short)])

    def _drawn_back(self, legacy: Tensor, control: Tensor, *condition: Tensor) -> Sequence[Tensor]:
        """Across a kink of the barrier, the QPs can end far beyond what the condition asks."""

        def halved(short: Tensor, enough: Tensor, *condition: Tensor) -> list[Tensor]:
            holds = self._slack((middle := (short + enough) / 2)[None], *condition)[0].amin(-1, keepdim=True) >= 0
            return [torch.where(holds, short, middle), torch.where(holds, middle, enough), *condition]

        return repeated(halved, [legacy, control, *condition], BISECTIONS)[1:2]

    def _rounding(self, floor: Tensor) -> Tensor:
        """The shortfall that is let pass. Without it, a rounding error at rest would be met with full braking."""
        return 0.01 * floor.clamp(0.1 * self.buffer, self.buffer) + 2e-7 * floor.abs()

    def _linearised(self, legacy: Tensor, control: Tensor, *condition: Tensor) -> tuple[Tensor, Tensor]:
        """The QP's answer about `control`, and whether that is far enough from it to be worth another."""
        inputs, reach, nudge = self.system.controls, self._reach.like(control), self._nudge.like(control)
        center, nudges = inputs.center.like(control), nudge.diag()[:, None]
        slack = self._slack(torch.cat([control[None], control + nudges, control - nudges]), *condition)
        normals = (slack[1 : 1 + inputs.size] - slack[1 + inputs.size :]).permute(1, 2, 0) * (reach / (2 * nudge))
        levels = (normals * ((control - center) / reach)[:, None]).sum(-1) - slack[0]
        parts = (part.nan_to_num(0, 0, 0) for part in ((legacy - center) / reach, normals, levels))
        moved = inputs.project(center + reach * in_numpy(self._nearest, *parts))
        return moved, ((moved - control) / nudge).norm(dim=-1) > 1

    def _nearest(self, *parts: np.ndarray) -> np.ndarray:
        targets, normals, levels = (np.ascontiguousarray(part, float) for part in parts)
        return qp.nearest(targets, normals, levels, self._radius, isinstance(self.system.controls, Ball))[0]

    def _retreat(self, control: Tensor, state: Tensor, disturbances: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
        """Move toward the safest input on offer, until the condition holds or holds as nearly as it can."""
        corners = self.system.controls.corners().to(state)
        corners = corners if len(corners) <= MOST_CORNERS else corners[[0, -1]]
        backup = [] if self.model is None else [self.model.backup(state)]
        options = torch.stack([control, *backup, *corners[:, None].expand(-1, len(state), -1)])
        slack = self._slack(options, state, disturbances, floor).nan_to_num(-torch.inf)
        # Slack beyond 0 still counts, a little, so that the retreat heads for the inside of the feasible set.
        safest = _best(options, slack.amin(-1) + 1e-3 * slack.clamp(max=self.buffer).mean(-1))
        line = control + RETREATS[:, None, None] * (safest - control)
        slack = (self._slack(line, state, disturbances, floor) + self._rounding(floor)).amin(-1).nan_to_num(-torch.inf)
        best = slack.amax(0)
        enough = slack >= (best - 1e-3 * self.buffer).clamp(max=0)
        control, infeasible = _best(line, enough.float()), ~(best >= -0.1 * self.buffer)
        if self.is_learned and self.model is not None:  # well beyond its edge, a learned margin's slope means little
            is_lost = infeasible & (floor[:, : len(self.model.standoff)] < -0.25 * self.model.standoff).any(-1)
            control = torch.where(is_lost[:, None], backup[0], control)
        return control, infeasible


def _best(options: Tensor, merit: Tensor) -> Tensor:
    """For each row, the first of the (options, batch, size) `options` with the highest (options, batch) `merit`."""
    return options.gather(0, merit.argmax(0)[None, :, None].expand(1, -1, options.shape[-1]))[0]
