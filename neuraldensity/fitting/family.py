"""The models among which a fit chooses, as functions of one vector, and their slopes."""

import inspect
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.settings import FitSettings
from neuraldensity.definition.imperfections import GAIN
from neuraldensity.definition.problem import Problem, defines
from neuraldensity.definition.system import System
from neuraldensity.fitting.logs import Logs
from neuraldensity.plant.fitted import Fitted, Learned
from neuraldensity.plant.layer import declared
from neuraldensity.plant.rebuilding import Rebuilder
from neuraldensity.simulation.integrator import displacement, step

NUDGE = 2e-3
"""Of a half-width or of a parameter. The problem computes in float32."""
PRIORS = {"inner": 0.7, "outer": 0.3, "linear": 0.3}
"""The spread that is expected of each layer's weights, in usual rates for a half-width."""
WHOLE_LINEAR, PARAMETER_PRIOR = 10.0, 10.0
"""The same of the linear layer where there are no equations, and of a parameter in its first guesses."""
MOST_PARTS = 24


class Slopes(NamedTuple):
    """Of one interval's move and of the readings, at each of some samples. States are in half-widths."""

    by_state: Tensor
    by_error: Tensor
    """For a usual rate."""
    by_unknown: Tensor
    read_by_state: Tensor
    read_by_unknown: Tensor


def blank(problem: Problem, settings: FitSettings) -> Fitted:
    """With its first guesses, and room for an error in every state."""
    if not isinstance(problem, Problem) or not isinstance(getattr(problem, "states", None), list | tuple):
        System(problem)  # it names what is wrong
    problem = problem.written if isinstance(problem, Fitted) else problem
    if getattr(problem, "controls", None) is None:
        System(problem)
    known = [
        name for name in inspect.signature(type(problem)).parameters if isinstance(getattr(problem, name, None), Real)
    ]
    for name in settings.parameters:
        if not isinstance(getattr(problem, name, None), Real):
            raise InputError(
                f"{type(problem).__name__} has no parameter {name!r}. It has: {', '.join(known) or 'none'}."
            )
    if uncertain := sorted(declared(problem).uncertain.keys() - {GAIN}):
        raise InputError(f"A fit bounds the model's error itself. Leave {uncertain[0]} out of imperfections.uncertain.")
    guesses = {name: float(getattr(problem, name)) for name in settings.parameters}
    return Fitted(problem, Learned(guesses, {}, [1.0] * len(problem.states), {}))


class Family:
    """Without equations, the states that are not measured are the rates of those that are, in their order."""

    def __init__(self, system: System, logs: Logs, settings: FitSettings) -> None:
        assert isinstance(system.problem, Fitted)
        self.system, self._blank, self.names = system, system.problem, list(settings.parameters)
        self.written = self._blank.written
        self.radius, sensors = system.domain.radius.exact, system.sensors
        self._rebuild = Rebuilder(self.written, self.names, lambda _: None) if self.names else None
        self._parts = min(MOST_PARTS, system.substeps * int(np.ceil(logs.interval / system.period - 0.05)) or 1)
        moves = displacement(sensors, logs.measured[:-1], logs.measured[1:])[logs.goes_on[:-1]] / logs.interval
        self.pace = float((moves.square().mean(0).sqrt() / logs.measured.std(0)).max())
        """The inverse of the time in which the logs change much."""
        self.rates = self.radius * self.pace

        is_whole = not defines(self.written, "dynamics")
        if is_whole and (min(sensors.sources) < 0 or self.names):
            raise InputError("Without `dynamics` there are no parameters, and only states can be measured. Define it.")
        order = [*sensors.sources, *(at for at in range(system.size) if at not in sensors.sources)]
        self.chain = list(zip(order, order[sensors.size :], strict=False)) if is_whole else []
        """Each state that has another for its rate, and that other."""
        self.erring = [at for at in range(system.size) if at not in dict(self.chain)]
        self._free = self._free_weights(settings.width) if is_whole or settings.residual else {}

        guesses = torch.tensor(list(self._blank.learned.parameters.values()), dtype=torch.float64)
        self._sizes = torch.where(guesses == 0, 0.1, guesses.abs())
        spreads = PRIORS | ({"linear": WHOLE_LINEAR} if is_whole else {})
        weights = [torch.full((int(free.sum()),), spreads[name]).double() for name, free in self._free.items()]
        self.prior = torch.cat([PARAMETER_PRIOR * self._sizes, *weights])
        self.usual = torch.cat([guesses, *(0 * part for part in weights)])
        shaken = [
            part * torch.randn_like(part) * (name == "inner") for name, part in zip(self._free, weights, strict=True)
        ]
        self.first = torch.cat([guesses, *shaken])

    def _free_weights(self, width: int) -> dict[str, Tensor]:
        """An input may still act at once on a state that has another for its rate."""
        system = self.system
        features = system.size + system.controls.size + len(system.periodic) + 1
        free = {"inner": (features, width), "outer": (width, system.size), "linear": (features, system.size)}
        masks = {name: torch.ones(shape, dtype=torch.bool) for name, shape in free.items()}
        for state, _ in self.chain:
            masks["outer"][:, state], masks["linear"][:, state] = False, False
            masks["linear"][system.size : system.size + system.controls.size, state] = True
        return masks

    def _layers(self, unknowns: Tensor) -> dict[str, Tensor]:
        parts = unknowns[len(self.names) :].split([int(free.sum()) for free in self._free.values()])
        return {
            name: free.double().masked_scatter(free, part)
            for (name, free), part in zip(self._free.items(), parts, strict=True)
        }

    def learned(self, unknowns: Tensor) -> Learned:
        layers, domain = self._layers(unknowns) if self._free else {}, self.system.domain
        layers = {name: weights if name == "inner" else weights * self.rates for name, weights in layers.items()}
        for state, rate in self.chain:
            layers["linear"][rate, state], layers["linear"][-1, state] = self.radius[rate], domain.center.exact[rate]
        values = dict(zip(self.names, unknowns.tolist(), strict=False))
        return replace(
            self._blank.learned, parameters=values, network={name: part.float() for name, part in layers.items()}
        )

    def member(self, unknowns: Tensor) -> System:
        member = self.system.calling(Fitted(self.written, self.learned(unknowns), self._rebuild))
        if function := member.functions.get("measurement"):
            member.sensors = self.system.sensors.reading_by(function)
        return member

    def moved(
        self, member: System, states: Tensor, inputs: Tensor, intervals: Tensor, errors: Tensor | float = 0
    ) -> Tensor:
        """`errors` add to the rates."""
        calm = member.disturbances.center.like(states)[: -member.size].expand(len(states), -1)
        pushes = torch.cat([calm, torch.zeros_like(states) + errors], -1)
        return step(member, states, inputs, pushes, intervals, parts=self._parts)

    def slopes(
        self,
        unknowns: Tensor,
        states: Tensor,
        inputs: Tensor,
        intervals: Tensor,
        errors: Tensor | None = None,
        learns: bool = True,
    ) -> Slopes:
        member, system, errors = self.member(unknowns), self.system, 0 * states if errors is None else errors

        def change(other: System, start: Tensor = states, added: Tensor | float = 0) -> Tensor:
            """Of the states after the interval, and of the readings before it."""
            end = self.moved(other, start, inputs, intervals, errors + added)
            return torch.cat([displacement(system, states, end) / self.radius, other.sensors.read(start)], -1)

        def stacked(columns: Sequence[Tensor]) -> Sequence[Tensor]:
            joined = torch.stack(list(columns), -1) if columns else usual[..., None][..., :0]
            return joined.nan_to_num(0, 0, 0).split([system.size, system.sensors.size], 1)

        usual, inward = change(member), torch.where(states > system.domain.center.like(states), -NUDGE, NUDGE)
        axes = list(zip(inward.T[..., None], self.radius.float().diag(), strict=True))
        by_state = stacked([(change(member, states + share * axis) - usual) / share for share, axis in axes])
        shares = (
            NUDGE / (self.pace * float(intervals.max())) * axis for axis in (self.rates / self.radius).float().diag()
        )
        by_error = stacked(
            [(change(member, added=share * self.radius.float()) - usual) * self.pace / share.sum() for share in shares]
        )[0]
        nudges = 5 * NUDGE * torch.maximum(unknowns[: len(self.names)].abs(), 0.1 * self._sizes)
        moves = torch.nn.functional.pad(nudges.diag(), (0, len(unknowns) - len(nudges)))[: len(nudges) * learns]
        by_name = stacked(
            [
                (change(self.member(unknowns + move)) - change(self.member(unknowns - move))) / (2 * move.sum())
                for move in moves
            ]
        )
        by_weight = by_error[..., :0]
        if self._free and learns:
            middle = system.confine(states + usual[:, : system.size].float() * self.radius.float() / 2)
            by_weight = by_error @ self._rates_by_weight(unknowns, self._blank.features(middle, inputs).double())
        unread = by_weight.new_zeros(len(states), system.sensors.size, by_weight.shape[-1])
        return Slopes(
            by_state[0],
            by_error,
            torch.cat([by_name[0], by_weight], -1),
            by_state[1],
            torch.cat([by_name[1], unread], -1),
        )

    def _rates_by_weight(self, unknowns: Tensor, features: Tensor) -> Tensor:
        """(samples, states, free weights), in usual rates."""
        layers, same = self._layers(unknowns), torch.eye(self.system.size).double()
        hidden = (features @ layers["inner"]).tanh()
        found = {
            "inner": torch.einsum("kf,kh,hs->ksfh", features, 1 - hidden**2, layers["outer"]),
            "outer": torch.einsum("kh,st->ksht", hidden, same),
            "linear": torch.einsum("kf,st->ksft", features, same),
        }
        return torch.cat([found[name][:, :, free] for name, free in self._free.items()], -1).nan_to_num(0, 0, 0)

    def guessed_states(self, logs: Logs) -> Tensor:
        system = self.system
        states = system.supply.sample(256).mean(0).repeat(logs.size, 1)
        for source, column in zip(system.sensors.sources, logs.measured.T, strict=True):
            states[:, source] = column if source >= 0 else states[:, source]
        for state, rate in self.chain:
            slopes = displacement(system, states, states.roll(-1, 0))[:, state] / logs.intervals[:, 0]
            states[:, rate] = torch.where(logs.goes_on, slopes, slopes.roll(1))
        return system.confine(states)
