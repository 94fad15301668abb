"""The plant as the checker sees it: the user's traced functions, the actuators, and every bound that was declared."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import Unprovable
from neuraldensity.base.precision import in_float32
from neuraldensity.base.seeding import seeded
from neuraldensity.compiled.graph import Untraceable
from neuraldensity.compiled.special import routine_of
from neuraldensity.compiled.tracer import tracing
from neuraldensity.definition.problem import Problem
from neuraldensity.definition.sets import Ball, Box
from neuraldensity.plant.hardware import Hardware
from neuraldensity.proof.program import UNIT, Instructions, arguments_of, rounded_outward
from neuraldensity.proof.window import Window

ALLOWANCE = 1e-5
"""Of each axis's width. It is added to the declared sensor error."""
FAR = 10.0
"""In widths from the middle of the domain."""
SPARE = 4


class Declared:
    """Its states are the problem's own and then the actuators that lag. Its pushes are the disturbances, the uncertain
    gains, each uncertain parameter's share of its range, and a scene's distances."""

    far_reach = 2 * FAR

    @in_float32()
    def __init__(self, hardware: Hardware, settled: Sequence[float] = ()) -> None:
        """`settled` is how well the states were seen to be estimated, if not all are measured."""
        self.hardware, self.own, self._settled, self._share = hardware, hardware.own, settled or np.inf, 1.0
        own, inputs, self.actuated = hardware.own, hardware.own.controls, hardware.sluggish
        self._require_supported()
        self.size, self.delay = own.size + len(self.actuated), hardware.periods
        self._gains = hardware.gain.radius.exact.nonzero()[:, 0].tolist()
        self.input_middle, self.input_radius = inputs.center.exact.numpy(), inputs.radius.exact.numpy()
        self.middle = np.r_[own.domain.center.exact.numpy(), self.input_middle[self.actuated]]
        self.radius = np.r_[own.domain.radius.exact.numpy(), self.input_radius[self.actuated]]
        self.sights = own.scene.sights if own.scene else []
        self.pose = own.scene.pose(own.names) if own.scene else [-1] * 3
        self.pushes, self.sensor_error = self._pushes(), hardware.error.exact.numpy()

        dynamics, clearance, measurement = self._traced()
        self._require_true_clearance()
        needs = [arguments_of(dynamics, [rate]) for rate in dynamics.results]
        matters = arguments_of(clearance, clearance.results) | {*range(own.size, self.size), *self.pose} - {-1}
        if own.sensors.is_partial:  # whatever is measured may tell of what is not
            matters |= arguments_of(measurement, measurement.results)
        for _ in range(self.size):
            matters = matters.union(*(needs[at] for at in matters if at < self.size))
        self.matters = np.isin(range(self.size), list(matters))
        self.is_free = self.matters & ~np.isin(
            range(self.size), [k for at in matters if at < self.size for k in needs[at]]
        )
        kinds = np.array([axis.kind for axis in own.states] + ["open"] * len(self.actuated))
        stops = (kinds == "saturating") & self.matters
        self.floor, self.ceiling = (
            np.where(stops, self.middle + side * self.radius, side * np.inf) for side in (-1, 1)
        )
        self.turn = np.where((kinds == "periodic") & self.matters, 2 * self.radius, 0)
        self.allowance = ALLOWANCE * 2 * self.radius
        self._sections, self.spare = (dynamics, clearance, measurement), 0
        self._translate()
        self.window = Window(self) if own.sensors.is_partial else None

    def sharing(self) -> "Declared":
        """With spare pushes for the errors of terms that several rates share. A reaction's remainder then takes from
        one state what it gives to another, as the reaction does."""
        other = copy.copy(self)
        other.spare = 0 if self.sights else SPARE
        other._translate()
        return other

    def _translate(self) -> None:
        first, self.program = self.size + self.own.controls.size + self.pushes.shape[1], Instructions()
        held, spare = np.flatnonzero(~self.matters).tolist(), range(first, first + self.spare)
        self.code = self.program.code(self._sections[0], held, spare), self.program.code(self._sections[1])
        self._measurement = self.program.code(self._sections[2]) if self.own.sensors.function else None

    def dynamics(self, state: Tensor, control: Tensor, pushes: Tensor) -> Tensor:
        own, hardware, (push, gains, point, _) = self.own, self.hardware, self._parts(pushes)
        pairs = zip(self.actuated, state[:, own.size :].T, strict=True)
        motions = [(control[:, at] - actuator)[:, None] / float(hardware.lag.exact[at]) for at, actuator in pairs]
        rate = hardware.parameters.dynamics(state[:, : own.size], self._applied(state, control, gains), push, point)
        return torch.cat([rate, *motions], -1)

    def clearance(self, state: Tensor, control: Tensor, pushes: Tensor) -> Tensor:
        """Of one row."""
        _, gains, point, distances = self._parts(pushes)
        seen = torch.cat([state[:, : self.own.size], distances], -1)
        return self.hardware.parameters.clearance_at(seen, point, self._applied(state, control, gains))

    def _applied(self, state: Tensor, control: Tensor, gains: Tensor) -> Tensor:
        applied = list(control.split(1, -1))
        for at, actuator in zip(self.actuated, state[:, self.own.size :].T, strict=True):
            applied[at] = actuator[:, None]
        for at, usual in enumerate(self.hardware.gain.center.exact.tolist()):
            applied[at] = applied[at] * (gains[:, [self._gains.index(at)]] if at in self._gains else usual)
        return torch.cat(applied, -1)

    def _parts(self, pushes: Tensor) -> tuple[Tensor, ...]:
        widths = [self.own.disturbances.size, len(self._gains), self.hardware.parameters.size, len(self.sights)]
        return pushes.split(widths, -1)

    def scaled(self, share: float) -> "Declared":
        """With that share of every push and of the sensors' errors."""
        other, middle = copy.copy(self), self.pushes.mean(0)
        other.pushes, other._share = middle + share * (self.pushes - middle), share
        other.window = copy.copy(self.window)  # so that what is proved of it stays with this one
        return other

    def output_errors(self) -> np.ndarray:
        return self.sensor_error + ALLOWANCE * self.own.sensors.width.exact.numpy()

    def actuator_errors(self) -> np.ndarray:
        """The loop follows an actuator in closed form, and its rounding decays as the actuator's gap does."""
        return 32 * UNIT * (abs(self.middle) + self.radius)[self.own.size :] / (1 - self._decay().prod(-1))

    def _decay(self) -> np.ndarray:
        shares = np.array([self.delay % 1, 1 - self.delay % 1]) * self.own.period
        return np.exp(-shares / self.hardware.lag.exact.numpy()[self.actuated, None])

    def table(
        self, weights: np.ndarray | None = None, estimated: np.ndarray | float = 0, has_feedback: bool = True
    ) -> dict[str, Any]:
        """The fields of `Plant` in tube.c. A window's `weights`, and their errors, need a checker for their proof."""
        inputs, scene, sensors = self.own.controls, self.own.scene, self.own.sensors
        cells, movers = (scene.map, scene.movers) if scene else (None, None)
        errors, values = np.zeros(self.own.size) + estimated, getattr(inputs, "values", [])
        for source, own in zip(sensors.sources, self.sensor_error, strict=True):
            errors[source] = own if source >= 0 else errors[source]
        # Without feedback the prediction's own box may serve better than the window.
        usual = errors if has_feedback else np.minimum(errors, self._settled)
        error, usual = (
            rounded_outward(0, np.r_[self._share * part, self.actuator_errors()] * self.matters + self.allowance)[1]
            for part in (errors, usual)
        )
        domain = np.where(self.matters, self.middle + np.array([[-1], [1]]) * self.radius, 0).T
        estimator = {
            "measurement": self._measurement,
            "sources": sensors.sources,
            "noise": rounded_outward(0, self.output_errors())[1],
            "leeway": self.output_errors() - self.sensor_error,
            "weights": weights,
            "modelled": self.window and self.window.region,
            "domain": domain + self.allowance[:, None] * [-1, 1],
            "usual": usual,
        }
        push_low, push_high = rounded_outward(*np.c_[self.pushes, np.tile([[-1], [1]], self.spare)])
        low, high = self.input_middle - self.input_radius, self.input_middle + self.input_radius
        return (estimator if self.window else dict.fromkeys(estimator)) | {
            "dynamics": self.code[0],
            "clearance": self.code[1],
            "constants": self.program.constants,
            "push_low": push_low,
            "push_high": push_high,
            "floor": self.floor,
            "ceiling": self.ceiling,
            "turn": self.turn,
            "is_free": self.is_free,
            "matters": self.matters,
            "error": error,
            "allowance": self.allowance,
            "far": abs(self.middle) + 2 * FAR * self.radius,
            "input_low": inputs.low.exact.numpy() if isinstance(inputs, Box) else low,
            "input_high": inputs.high.exact.numpy() if isinstance(inputs, Box) else high,
            "idle": self.hardware.idle.exact.numpy(),
            "choices": [value for axis in values for value in axis] or None,
            "first_choice": np.cumsum([0, *map(len, values)]) if values else None,
            "actuated": self.actuated,
            "decay": self._decay(),
            "is_ball": isinstance(inputs, Ball),
            "period": self.own.period,
            "delay": self.delay,
            "pose": self.pose,
            "sights": [part.sight if part else 0 for part in (cells, movers)],
            "mover_speed": movers.speed if movers else 0,
            "mover_error": movers.error if movers else 0,
            "top_speed": self._top_speed() if movers else 0,
        }

    def sizes(self) -> dict[str, int]:
        """The macros that the C needs. Registers come in eights, so that more problems share a library."""
        scene = self.own.scene
        return {
            "STATES": self.size,
            "SENSED": self.own.size,
            "OUTPUTS": self.own.sensors.size,
            "WINDOW": self.window.length if self.window else 0,
            "INPUTS": self.own.controls.size,
            "PUSHES": self.pushes.shape[1] + self.spare,
            "CONSTRAINTS": self.own.constraint_count,
            "MAPS": int(bool(scene and scene.map)),
            "MOVERS": int(scene.movers.most) if scene and scene.movers else 0,
            "PENDING": math.ceil(self.delay),
            "REGISTERS": 8 * math.ceil(self.program.registers / 8),
        }

    @torch.no_grad()
    def _top_speed(self) -> float:
        """Twice the most that was seen. It serves only for where the plant was at a sighting that came late."""
        with seeded("declared"):
            ends = torch.tensor(self.middle + self.radius * (2 * torch.rand(1024, self.size).round().numpy() - 1))
            commands = self.own.controls.sample_extremes(len(ends))
        rates = self.dynamics(ends.float(), commands, torch.tensor(self.pushes[1]).float().expand(len(ends), -1))
        return 2 * rates[:, self.pose[:2]].norm(dim=-1).nan_to_num(0).max().item()

    def _require_supported(self) -> None:
        own, hardware = self.own, self.hardware
        if not own.has_constraints:
            raise Unprovable("the problem has no danger")
        if obstacle := own.compile_obstacle:
            raise Unprovable(f"the checker is compiled from a trace, which fails because of {obstacle}")
        if hardware.rate.exact.isfinite().any():
            raise Unprovable(
                "the checker does not bound imperfections.rate_limit. Make that actuator a saturating state"
            )
        if not isinstance(own.controls, Box | Ball) or not isinstance(own.disturbances, Box | Ball):
            raise Unprovable("the checker knows only a Box or a Ball of inputs")
        if hardware.parameters.ranges and not hardware.parameters.is_continuous:
            raise Unprovable("an uncertain parameter is used outside torch, as in math.cos or an `if`")
        for point in hardware.parameters.landmarks:
            if _sets_of(hardware.parameters.at(point).problem) != _sets_of(own.problem):
                raise Unprovable("an uncertain parameter changes the set of controls or of disturbances")

    @torch.no_grad()
    def _require_true_clearance(self) -> None:
        """With its parameters as tensors, the problem must have the clearance that it has with numbers."""
        parameters = self.hardware.parameters
        with seeded("declared"):
            states, controls = self.own.domain.sample(16), self.own.controls.sample(16)
        for point in parameters.landmarks * bool(parameters.ranges):
            rows, share = zip(states.split(1), controls.split(1), strict=True), torch.tensor([point]).float()
            found = torch.cat([parameters.clearance_at(state, share, control) for state, control in rows])
            wanted = parameters.at(point).clearance(states, controls)
            if not ((found - wanted).abs() <= 1e-5 * wanted.abs().amax(0)).all():
                raise Unprovable("the clearance uses an uncertain parameter outside torch")

    def _pushes(self) -> np.ndarray:
        """Their lows and their highs. A ball is taken for the box around it."""
        own, gain = self.own.disturbances, self.hardware.gain
        ends = [(own.center.exact + side * own.radius.exact).numpy() for side in (-1, 1)]
        gains = [end.exact.numpy()[self._gains] for end in (gain.low, gain.high)]
        # The trace has each range's ends in float32.
        ranges = self.hardware.parameters.ranges.values()
        slack = np.array([4 * UNIT * max(abs(low), abs(high)) / ((high - low) or np.inf) for low, high in ranges])
        return np.c_[ends, gains, [-slack, 1 + slack], [self.sights] * 2]

    @torch.no_grad()
    def _traced(self) -> list[Any]:
        parameters = self.hardware.parameters
        given = [torch.tensor(row[None]).float() for row in (self.middle, self.input_middle, self.pushes.mean(0))]

        try:
            with tracing(for_bounds=True) as tracer:
                functions = (
                    self.dynamics,
                    self.clearance,
                    lambda state, control, pushes: self.own.sensors.read(state[:, : self.own.size]),
                )
                return [routine_of(tracer, lambda *row, f=function: [f(*row)], given)[0] for function in functions]
        except Untraceable as obstacle:
            raise Unprovable(f"the checker is compiled from a trace, which fails because of {obstacle}") from obstacle
        except Exception as error:
            if not parameters.ranges:
                raise
            raise Unprovable("the clearance uses an uncertain parameter outside torch") from error


def _sets_of(problem: Problem) -> list[list[float]]:
    sets = filter(None, (problem.controls, problem.disturbances))
    return [part.exact.tolist() for region in sets for part in (region.center, region.radius)]
