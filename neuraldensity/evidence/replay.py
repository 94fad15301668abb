"""A recording played against the trained, legacy and CBF controllers."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.definition.problem import State, defines
from neuraldensity.definition.system import System, least
from neuraldensity.evidence.cbf import cbf_law
from neuraldensity.evidence.comparison import example_start
from neuraldensity.models.model import Model
from neuraldensity.simulation import flow, signals
from neuraldensity.simulation.signals import Feedback, Signal
from neuraldensity.store.report import Course, Replay, Replayed
from neuraldensity.traces import cells
from neuraldensity.traces.columns import shortened
from neuraldensity.traces.reader import Trace, read_columns, read_speed
from neuraldensity.traces.rows import Layout

MOST_STEPS = 2_000_000
FAR_BEYOND, ABRUPT, LEAP = 2, 10, 0.1
"""A reading is absurd if it lies this many of its ranges outside them; or if it changes, more than once, that many
times faster than the problem allows and by that share of its range."""
PLOT_SAMPLES = 1500


@dataclass(frozen=True)
class TraceRequest:
    path: Path
    unit: str | None = None
    columns: list[str] | None = None
    time: str | None = None
    hold_to_limits: bool = True
    layout: Layout = Layout()
    is_trusted: bool = False


def load_trace(system: System, request: TraceRequest) -> Trace:
    """In the problem's units: the traced state if it names one, and else its disturbances."""
    if not system.is_game:
        raise InputError("This problem has no free disturbance for a trace to drive. Leave out trace=.")
    traced = next((axis for axis in system.states if axis.name == system.problem.traced_state), None)
    if traced is not None and (unit := cells.speed_unit(traced.unit)):
        trace = read_speed(request.path, request.unit, request.columns, request.time, request.layout)
        trace = replace(trace, values=trace.values / cells.SPEED_UNITS[unit])
    elif request.unit is not None:
        raise InputError("trace_unit= converts one column of speeds. Give this problem's recording in its own units.")
    else:
        names = [traced.name] if traced else system.disturbances.names
        trace = read_columns(
            request.path, names, system.disturbances.size, request.columns, request.time, request.layout
        )
    if trace.times[-1] > MOST_STEPS * system.period:
        raise InputError(
            f"{request.path} spans {trace.times[-1]:g} s and a replay takes at most {MOST_STEPS * system.period:g} s. "
            "Cut it, or give the time's unit, as in trace_time_unit=ms."
        )
    if not request.is_trusted and (absurdity := _absurdity(system, traced, trace)):
        raise InputError(
            f"{request.path}: {absurdity}. {' '.join(trace.notes[:2])} Check trace_column=, trace_unit=, "
            "trace_time_unit= and trace_rows=; if the reading is right, add trace_trust=true."
        )
    return trace


def _absurdity(system: System, traced: State | None, trace: Trace) -> str | None:
    center, radius = (part.exact.numpy() for part in (system.disturbances.center, system.disturbances.radius))
    middle: Any
    if traced is None:  # a recording may well be several times stronger than the set that was trained for
        middle, width, unit = center, 10 * radius, system.disturbances.unit
    else:
        middle, width, unit = (traced.low + traced.high) / 2, traced.high - traced.low, traced.unit
    beyond = np.abs(trace.values - middle) - (0.5 + FAR_BEYOND) * width
    row, column = np.unravel_index(beyond.argmax(), beyond.shape)
    if beyond.max() > 0:
        value = f"{trace.values[row, column]:.4g} {unit}".strip()
        return f"{trace.columns[column]} reaches {value} at {trace.times[row]:g} s, far beyond the problem's limits"
    if traced and np.median(trace.values) < traced.low - 0.01 * width and traced.low >= 0 >= np.median(trace.values):
        return f"{trace.columns[0]} is mostly negative, as one component of a velocity can be"
    changes, fastest = np.abs(np.diff(trace.values[:, 0])), ABRUPT * (np.abs(center) + radius)[0]
    if traced and len(leaps := np.flatnonzero(changes > np.maximum(fastest * np.diff(trace.times), LEAP * width))) > 1:
        first = f"first by {changes[leaps[0]]:.3g} {unit} at {trace.times[leaps[0]]:g} s"
        return f"{trace.columns[0]} leaps {len(leaps)} times, {first}, as if several series were read as one"
    return None


@torch.no_grad()
def replay(
    model: Model, policy: Feedback, trace: Trace, hold_to_limits: bool, alpha: float, look_ahead: int = 1
) -> Replay:
    system = model.system
    controllers: dict[str, Feedback | flow.Tuned] = {"trained": policy}
    if system.has_legacy and system.has_constraints:
        controllers["cbf"] = flow.Tuned(cbf_law(model, look_ahead), torch.tensor([alpha], dtype=torch.float32))
    if system.has_legacy:
        controllers["legacy"] = system.legacy
    world, start, signal, excess = _scenario(system, trace, hold_to_limits)
    starts = system.lifted(start[None], is_typical=True)
    runs = {
        name: flow.simulate(world, controller, signal, starts, float(trace.times[-1]), record_every=1)
        for name, controller in controllers.items()
    }
    notes = list(trace.notes)
    if excess:
        remedy = (
            "It was held to them; trace_limits=ignore replays it as it is."
            if hold_to_limits
            else "It was replayed as it is."
        )
        notes.append(f"The recording exceeds the problem's limits at {shortened(excess)}. {remedy}")
    return Replay(
        columns=trace.columns,
        rows=len(trace.times),
        duration=float(trace.times[-1]),
        largest=float(trace.values.max()),
        largest_drop=trace.largest_drop(),
        exceeds_limits=excess,
        held_to_limits=hold_to_limits,
        alpha=alpha,
        look_ahead=look_ahead,
        notes=notes,
        controllers={name: _entry(system, run) for name, run in runs.items()},
    )


def _scenario(system: System, trace: Trace, hold_to_limits: bool) -> tuple[System, Tensor, Signal, list[str]]:
    """The system to simulate, the start, the disturbance, and the spans of time in which the limits are exceeded."""
    period, inputs, problem = system.period, system.disturbances, system.problem
    ticks = np.arange(round(trace.times[-1] / period) + 2) * period
    values = torch.tensor(np.stack([np.interp(ticks, trace.times, column) for column in trace.values.T], 1))
    start = example_start(system)[: system.own.size]

    def exceeds(disturbance: Tensor) -> Tensor:
        return ((inputs.project(disturbance) - disturbance).abs() > 1e-6 * inputs.radius.exact).any(-1)

    if problem.traced_state is None:
        played = inputs.project(values) if hold_to_limits else values
        return system, start, signals.recorded(played[:, None].float(), period), _spans(ticks, exceeds(values))

    index = [axis.name for axis in system.states].index(problem.traced_state)
    within = values.clamp(system.states[index].low, system.states[index].high)
    excess = _spans(ticks, (within != values)[:-1, 0] | exceeds(values.diff(dim=0) / period))
    target = within if hold_to_limits else values
    if defines(system.own.problem, "trace_start"):
        start = torch.tensor(system.own.problem.trace_start(float(within[0])), dtype=torch.float32)
    start[index] = target[0, 0]

    def track(state: Tensor, upcoming: Tensor) -> Tensor:
        needed = (upcoming - state[:, index : index + 1]) / period
        return inputs.project(needed) if hold_to_limits else needed

    signal = replace(signals.recorded(target[1:, None].float(), period), law=track)
    return system if hold_to_limits else system.without_stops(index), start, signal, excess


def _spans(ticks: np.ndarray, flagged: Tensor) -> list[str]:
    edges = np.flatnonzero(np.diff(np.concatenate([[0], flagged.numpy(), [0]]))).clip(max=len(ticks) - 1)
    return [f"{ticks[first]:.1f} to {ticks[last]:.1f} s" for first, last in edges.reshape(-1, 2)]


def _entry(system: System, runs: flow.Runs) -> Replayed:
    states, controls = runs.states[:, 0], runs.controls[:, 0]
    clearance = least(system.clearance(states, controls))
    jerk = (controls.diff(dim=0, prepend=controls[:1]) / system.period).norm(dim=-1)
    effort = torch.stack([system.cost(states, controls), jerk])
    stride = max(1, len(states) // PLOT_SAMPLES)
    shown = slice(None, None, stride)
    return Replayed(
        unsafe=bool(runs.unsafe),
        smallest_clearance=runs.least_clearance.item(),
        closest_state=states[clearance.argmin(), : system.own.size].tolist(),
        closest_state_by_name=system.by_name(states[clearance.argmin()].tolist()),
        intervention=effort[0].mean().item(),
        jerk=jerk.square().mean().sqrt().item(),
        path=Course(
            times=runs.times[shown].tolist(),
            states=states[shown, : system.own.size].tolist(),
            controls=controls[shown].tolist(),
            clearance=clearance[shown].tolist(),
            effort=torch.nn.functional.max_pool1d(effort, stride, ceil_mode=True).T.tolist(),  # keeps the peaks
        ),
    )
