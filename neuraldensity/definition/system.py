"""A `Problem` with its optional parts filled in, so that no solver has to ask what was left out."""

import copy
import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from numbers import Real

import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.precision import accepting_constants, in_float32, in_form_of
from neuraldensity.base.seeding import seeded
from neuraldensity.compiled import fidelity
from neuraldensity.compiled.kernels import in_one_piece
from neuraldensity.compiled.special import shared
from neuraldensity.compiled.stepper import Step, Stepper, unavailable
from neuraldensity.definition.choice import Choice, Hull
from neuraldensity.definition.imperfections import Imperfections
from neuraldensity.definition.limits import Limits
from neuraldensity.definition.problem import Problem, State, defines
from neuraldensity.definition.runge_kutta import runge_kutta
from neuraldensity.definition.scene import Scene
from neuraldensity.definition.sensors import Sensors
from neuraldensity.definition.sets import Box, Constant, InputSet
from neuraldensity.definition.supply import as_supply

FIDELITY_PROBES = 4096
SUBSTEP_PROBES = 251
SUBSTEPS = 1, 3, 6, 12, 24
"""In threes, since the path within a period is then drawn through its thirds."""


class System:
    def __init__(self, problem: Problem) -> None:
        _check_declarations(problem)
        self.problem = problem
        self.states = tuple(problem.states)
        self.size, self.names = len(self.states), [axis.name for axis in self.states]
        self.discount, self.period = float(problem.discount), float(problem.period)
        self.supply = as_supply(problem.supply)
        self.mass = problem.supply_rate / self.discount
        self.has_legacy, self.has_cost = defines(problem, "legacy"), defines(problem, "cost")
        self.has_constraints = defines(problem, "clearance")
        self.is_filter_only = not (self.has_legacy or self.has_cost)
        self.has_fixed_disturbance = defines(problem, "fixed_disturbance")

        # A problem of an earlier release may have a `scene` of its own making.
        self.scene = problem.scene if isinstance(problem.scene, Scene) else None
        self._measured = problem.imperfections.measured if isinstance(problem.imperfections, Imperfections) else ()

        self.reads_control = self.has_constraints and not self.scene and _takes_two(problem.clearance)
        """Whether the clearance does."""

        self.controls: InputSet = problem.controls.hull if isinstance(problem.controls, Choice) else problem.controls
        self.has_choice = isinstance(self.controls, Hull)
        # A fixed disturbance is part of the dynamics, and leaves nothing for an adversary to choose.
        free = None if self.has_fixed_disturbance else problem.disturbances
        self.disturbances: InputSet = free or Box([], [])
        self.is_game = not self.disturbances.is_point
        self.ordinary = problem.ordinary if self.is_game else None

        self.domain = Box([axis.low for axis in self.states], [axis.high for axis in self.states])
        self.width = Constant(2 * self.domain.radius.exact)
        self.periodic = [index for index, axis in enumerate(self.states) if axis.kind == "periodic"]
        self.saturating = [index for index, axis in enumerate(self.states) if axis.kind == "saturating"]
        self._wraps = Constant([axis.kind == "periodic" for axis in self.states])
        self._stop_low = Constant([axis.low if axis.kind == "saturating" else -math.inf for axis in self.states])
        self._stop_high = Constant([axis.high if axis.kind == "saturating" else math.inf for axis in self.states])
        self.functions = self._tolerant_functions()
        self.substeps = self._measured_substeps()
        """The integrator's steps in one period."""

    def _measured_substeps(self) -> int:
        """The fewest that follow the dynamics from the supply. The check before training names any fault here."""
        try:
            return next((count for count in SUBSTEPS if self.is_followed_by(count)), SUBSTEPS[-1])
        except Exception:
            return 1

    @torch.no_grad()
    def is_followed_by(self, substeps: int) -> bool:
        """Whether that many Runge-Kutta steps cover a period about as well as far more."""
        with seeded("substeps"):
            start, control = self.supply.sample(SUBSTEP_PROBES), self.controls.sample(SUBSTEP_PROBES)
            disturbance = self.disturbances.sample(SUBSTEP_PROBES)

        def rate(state: Tensor) -> Tensor:
            return self.dynamics(self.confine(state), control, disturbance)

        ends = []
        for count in (substeps, 4 * substeps):
            ends.append(start)
            for _ in range(count):
                ends[-1] = runge_kutta(rate, ends[-1], self.period / count)
        error, move = (((ends[1] - other) / self.width.like(start)).abs().amax(-1) for other in (ends[0], start))
        return bool(error.nan_to_num(math.inf).median() <= 0.01 * move.nan_to_num(0, 0).median().clamp(max=1) + 1e-5)

    def _tolerant_functions(self) -> dict[str, Callable[..., Tensor]]:
        """Those that the problem defines, made to accept float64 and NumPy constants where they need it."""
        with seeded("functions"), torch.inference_mode(False), warnings.catch_warnings():
            # Torch says so once, of any column of a state. Compiled code has no such cost.
            warnings.filterwarnings("ignore", r"torch\.searchsorted\(\): .* non-contiguous")
            state, control = self.domain.sample(3), self.controls.sample(3)
            disturbance = (self.problem.disturbances or self.disturbances).sample(3)
            arguments = {"dynamics": (state, control, disturbance), "cost": (state, control)}
            arguments |= {"clearance": (state, control)} if self.reads_control else {}
            names = ["dynamics", "clearance", "legacy", "cost", "barrier", "fixed_disturbance"]
            return {
                name: accepting_constants(self._method(self.problem, name), *arguments.get(name, [state]))
                for name in names + ["measurement"] * bool(self._measured)
                if defines(self.problem, name)
            }

    def _method(self, problem: Problem, name: str) -> Callable[..., Tensor]:
        method = getattr(problem, name)
        method = self.scene.by_columns(method, self.size) if self.scene and name == "clearance" else method

        def with_fixed_weights(*arguments: Tensor) -> Tensor:
            """A fitted network's weights would otherwise give every result a gradient."""
            result = method(*arguments)
            is_stray = getattr(result, "requires_grad", False) and not any(part.requires_grad for part in arguments)
            return result.detach() if is_stray else result

        def between_choices(state: Tensor, control: Tensor, *rest: Tensor) -> Tensor:
            return self.controls.mixed(lambda member: with_fixed_weights(state, member, *rest), control)

        takes_control = name in ("dynamics", "cost") or (name == "clearance" and self.reads_control)
        return between_choices if takes_control and isinstance(problem.controls, Choice) else with_fixed_weights

    @cached_property
    def limits(self) -> Limits:
        """Only if the clearance `reads_control`."""
        return Limits(self)

    def within_limits(self, state: Tensor, control: Tensor) -> Tensor:
        return self.limits.within(state, control) if self.reads_control else control

    def sendable(self, state: Tensor, control: Tensor, toward: Tensor | None = None) -> Tensor:
        """The input that is sent for a `control` of the set: one of any choices, that keeps any limits."""
        chosen = self.controls.snap(control, toward)
        within = self.within_limits(state, chosen)
        return self.controls.snap(within, 2 * within - chosen) if self.reads_control else chosen

    @cached_property
    def sensors(self) -> Sensors:
        return Sensors(self.states, self._measured, self.functions.get("measurement"))

    @cached_property
    def constraint_count(self) -> int:
        return self.clearance(self.domain.center.exact.float()[None]).shape[1]

    def loop(self, step: Step) -> Stepper:
        """For a step that calls the problem's functions."""
        return Stepper(step, compile=self.compile_obstacle is None)

    def fused(self, function: Step) -> Step:
        """The same for a plain function of batches."""
        return self.loop(function).once

    @cached_property
    @in_float32()
    def compile_obstacle(self) -> str | None:
        """Why the problem's runs stay in torch, if they do. Its functions are tried on the domain and the supply."""
        _ = self.reads_control and self.limits  # its samples cannot be taken within a trace
        if reason := unavailable():
            return reason
        with seeded("compiled problem"), torch.inference_mode(False):
            state = torch.cat([self.domain.sample(FIDELITY_PROBES), self.supply.sample(FIDELITY_PROBES)])
            control, disturbance = self.controls.sample(len(state)), self.disturbances.sample(len(state))
        trials: dict[str, tuple[Callable[..., Tensor], list[Tensor]]] = {
            "dynamics": (self.dynamics, [state, control, disturbance]),
            "clearance": (self.clearance, [state, *[control] * self.reads_control]),
            "legacy": (self.legacy, [state]),
            "cost": (self.cost, [state, control]),
            "barrier": (self.barrier, [state]),
        }
        trials |= {"measurement": (self.sensors.read, [state])} if self._measured else {}
        for name, (function, arguments) in trials.items():
            if defines(self.problem, name) and (reason := fidelity.obstacle(function, *arguments)):
                return f"{reason} in `{name}`"
        return None

    def keep_in_torch(self, reason: str) -> None:
        self.compile_obstacle = reason

    @shared
    def dynamics(self, state: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        if self.has_fixed_disturbance:
            disturbance = self.fixed_disturbance(state)
        return in_one_piece(self.functions["dynamics"], state, control, disturbance)

    def fixed_disturbance(self, state: Tensor) -> Tensor:
        return columns(self.functions["fixed_disturbance"](state))

    @shared
    def clearance(self, state: Tensor, control: Tensor | None = None) -> Tensor:
        """(batch, constraints). A scene's distances may follow the states. Without `control` it is the best one's."""
        if self.reads_control:
            return (
                self._best_clearance(state) if control is None else columns(self.functions["clearance"](state, control))
            )
        return columns(self.functions["clearance"](state)) if self.has_constraints else state[:, :0]

    def _best_clearance(self, state: Tensor) -> Tensor:
        return self.limits.best_clearance(state)

    def barrier(self, state: Tensor) -> Tensor:
        return columns(self.functions["barrier"](state))

    @shared
    def legacy(self, state: Tensor) -> Tensor:
        """The legacy control, or the middle of the control set where there is no legacy controller."""
        if self.has_legacy:
            return self.controls.snap(self.controls.project(columns(self.functions["legacy"](state))))
        return self.controls.snap(self.controls.center.like(state).expand(state.shape[0], -1))

    def cost(self, state: Tensor, control: Tensor) -> Tensor:
        if self.has_cost:
            return self.functions["cost"](state, control)
        legacy = self.legacy(state)
        return self.controls.mixed(lambda member: (member - legacy).square().sum(-1), control)

    def confine(self, state: Tensor) -> Tensor:
        """Stop at the ends of saturating axes and wrap periodic ones."""
        if self.saturating:
            state = torch.clamp(state, self._stop_low.like(state), self._stop_high.like(state))
        return self.wrap(state)

    def wrap(self, state: Tensor) -> Tensor:
        if not self.periodic:
            return state
        turns = torch.floor(self.to_cube(state.detach()))
        return torch.addcmul(state, turns, self.width.like(state) * self._wraps.like(state), value=-1)

    def calling(self, problem: Problem) -> "System":
        """The same system with the functions of another instance of its problem."""
        twin = copy.copy(self)
        twin.problem = problem
        if self.reads_control:
            twin.limits = self.limits.of(twin)
        twin.functions = {name: in_form_of(own, self._method(problem, name)) for name, own in self.functions.items()}
        return twin

    def without_stops(self, axis: int) -> "System":
        """The same system with one axis free to leave its limits."""
        freed, free = copy.copy(self), torch.arange(self.size) == axis
        freed._stop_low = Constant(self._stop_low.exact.masked_fill(free, -math.inf))
        freed._stop_high = Constant(self._stop_high.exact.masked_fill(free, math.inf))
        return freed

    def with_stops_moved_in(self, by: Tensor) -> "System":
        narrower = copy.copy(self)
        narrower._stop_low, narrower._stop_high = (
            Constant(self._stop_low.exact + by),
            Constant(self._stop_high.exact - by),
        )
        return narrower

    @property
    def own(self) -> "System":
        """The system whose states users see. This one's may be followed by others."""
        return self

    def lifted(self, states: Tensor, is_typical: bool = False) -> Tensor:
        """Starts at those states of `own`. Any others are random, or unremarkable if it `is_typical`."""
        return states

    def informed(self, starts: Tensor) -> Tensor:
        """The same starts, for a controller that has already had the time to estimate them."""
        return starts

    def into_domain(self, state: Tensor) -> Tensor:
        return self.domain.project(self.confine(state))

    def to_cube(self, state: Tensor) -> Tensor:
        """Coordinates in which the domain is [0, 1] on every axis."""
        return (state - self.domain.low.like(state)) / self.width.like(state)

    def outside(self, state: Tensor) -> Tensor:
        """Which states lie beyond the domain, (batch,)."""
        return ((self.domain.project(state) != state) & (self._wraps.like(state) == 0)).any(-1)

    def stopped(self, state: Tensor, rate: Tensor) -> Tensor:
        """`rate` without the parts that push against the end of a saturating axis."""
        at_low, at_high = state <= self._stop_low.like(state), state >= self._stop_high.like(state)
        return rate.masked_fill((at_low & (rate < 0)) | (at_high & (rate > 0)), 0)

    @property
    def clearance_label(self) -> str:
        unit = self.problem.clearance_unit
        return f"least clearance [{unit}]" if unit else "least clearance"

    def by_name(self, state: Sequence[float]) -> dict[str, float]:
        return {axis.name: value for axis, value in zip(self.own.states, state, strict=False)}

    def describe(self, state: Tensor | list[float]) -> str:
        pairs = zip(self.own.states, state, strict=False)
        return ", ".join(f"{axis.name} = {float(value):.4g} {axis.unit}".rstrip() for axis, value in pairs)


def columns(values: Tensor) -> Tensor:
    return values[:, None] if values.ndim == 1 else values


def least(values: Tensor) -> Tensor:
    """The least over constraints; infinite where there are none."""
    return values.amin(-1) if values.shape[-1] else values.new_full(values.shape[:-1], math.inf)


def input_names(inputs: InputSet, fallback: str) -> list[str]:
    numbered = [f"{fallback} {index + 1}" if inputs.size > 1 else fallback for index in range(inputs.size)]
    return list(inputs.names) or numbered


def axis_labels(inputs: InputSet, fallback: str) -> list[str]:
    pairs = zip(input_names(inputs, fallback), inputs.units, strict=True)
    return [f"{name} [{unit}]" if unit else name for name, unit in pairs]


def _takes_two(function: Callable[..., Tensor]) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(one.default is one.empty and one.kind <= one.POSITIONAL_OR_KEYWORD for one in parameters) == 2


def _check_declarations(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"Expected an instance of a Problem subclass, such as MyProblem(), not {problem!r}.")
    name = type(problem).__name__
    for attribute in ("states", "controls", "supply", "discount", "period"):
        if getattr(problem, attribute, None) is None:
            raise InputError(f"{name} has no `{attribute}`. Set it in the class or its constructor.")
    states = problem.states
    if not isinstance(states, list | tuple) or not states or not all(isinstance(axis, State) for axis in states):
        raise InputError(f"{name}.states must be a list of State(name, unit, low, high).")
    if len({axis.name for axis in states}) < len(states):
        raise InputError(f"{name}.states repeats a name. Give each state its own.")
    for attribute in ("discount", "period", "supply_rate"):
        number = getattr(problem, attribute)
        if not isinstance(number, Real) or not 0 < float(number) < math.inf:
            raise InputError(f"{name}.{attribute} is {number!r}. Make it a positive number.")
    if not isinstance(problem.controls, InputSet) or not isinstance(problem.disturbances, InputSet | None):
        raise InputError(f"{name}.controls and .disturbances must each be a Box or a Ball.")
    if isinstance(problem.disturbances, Choice) or isinstance(problem.supply, Choice):
        raise InputError(f"Only {name}.controls can be a Choice. Give the Box around it.")
    if problem.controls.is_point:
        raise InputError(f"{name}.controls leaves the controller no choice. Widen the set.")
    if not defines(problem, "dynamics"):
        raise InputError(
            f"{name} has no dynamics. Define dynamics(self, state, control, disturbance), or fit a model to logs and "
            "give model=."
        )
    if not any(defines(problem, part) for part in ("legacy", "cost", "clearance")):
        raise InputError(
            f"{name} has nothing to minimise and nothing to avoid. Define legacy(self, state) or "
            "cost(self, state, control), or for a filter alone clearance(self, state)."
        )
