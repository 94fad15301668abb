"""A recording played against the trained, legacy and CBF controllers."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuraldensity import flow, signals
from neuraldensity.control.cbf import cbf_law
from neuraldensity.control.model import Model
from neuraldensity.errors import InputError
from neuraldensity.evaluation.comparison import example_start
from neuraldensity.evaluation.traces import cells
from neuraldensity.evaluation.traces.reader import Trace, read_columns, read_speed, shortened
from neuraldensity.problem import defines
from neuraldensity.signals import Feedback, Signal
from neuraldensity.system import System, least

MOST_STEPS = 300_000
PLOT_SAMPLES = 1500


@dataclass(frozen=True)
class TraceRequest:
    path: Path
    unit: str | None = None
    columns: list[str] | None = None
    time: str | None = None
    hold_to_limits: bool = True


def load_trace(system: System, request: TraceRequest) -> Trace:
    """In the problem's units: the traced state if it names one, and else its disturbances."""
    if not system.is_game:
        raise InputError("This problem has no free disturbance for a trace to drive. Leave out trace=.")
    traced = next((axis for axis in system.states if axis.name == system.problem.traced_state), None)
    if traced is not None and (unit := cells.speed_unit(traced.unit)) and len(request.columns or []) <= 1:
        trace = read_speed(request.path, request.unit, request.columns[0] if request.columns else None, request.time)
        trace = replace(trace, values=trace.values / cells.SPEED_UNITS[unit])
    elif request.unit is not None:
        raise InputError("trace_unit= converts one column of speeds. Give this problem's recording in its own units.")
    else:
        names = [traced.name] if traced else system.disturbances.names
        trace = read_columns(request.path, names, system.disturbances.size, request.columns, request.time)
    if trace.times[-1] > MOST_STEPS * system.period:
        raise InputError(
            f"{request.path} spans {trace.times[-1]:g} s and a replay takes at most {MOST_STEPS * system.period:g} s. "
            "Cut it, or name the time's unit in the header, as in `time [ms]`."
        )
    return trace


@torch.no_grad()
def replay(model: Model, policy: Feedback, trace: Trace, hold_to_limits: bool, alpha: float) -> dict[str, Any]:
    system = model.system
    controllers: dict[str, Feedback | flow.Tuned] = {"trained": policy}
    if system.has_legacy and system.has_constraints:
        controllers["cbf"] = flow.Tuned(cbf_law(model), torch.tensor([alpha], dtype=torch.float32))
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
    return {
        "columns": trace.columns,
        "rows": len(trace.times),
        "duration": float(trace.times[-1]),
        "largest": float(trace.values.max()),
        "largest_drop": trace.largest_drop(),
        "exceeds_limits": excess,
        "held_to_limits": hold_to_limits,
        "alpha": alpha,
        "notes": notes,
        "controllers": {name: _entry(system, run) for name, run in runs.items()},
    }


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


def _entry(system: System, runs: flow.Runs) -> dict[str, Any]:
    states, controls = runs.states[:, 0], runs.controls[:, 0]
    clearance = least(system.clearance(states))
    jerk = (controls.diff(dim=0, prepend=controls[:1]) / system.period).norm(dim=-1)
    effort = torch.stack([system.cost(states, controls), jerk])
    stride = max(1, len(states) // PLOT_SAMPLES)
    shown = slice(None, None, stride)
    return {
        "unsafe": bool(runs.unsafe),
        "smallest_clearance": runs.least_clearance.item(),
        "closest_state": states[clearance.argmin(), : system.own.size].tolist(),
        "intervention": effort[0].mean().item(),
        "jerk": jerk.square().mean().sqrt().item(),
        "path": {
            "times": runs.times[shown].tolist(),
            "states": states[shown, : system.own.size].tolist(),
            "controls": controls[shown].tolist(),
            "clearance": clearance[shown].tolist(),
            "effort": torch.nn.functional.max_pool1d(effort, stride, ceil_mode=True).T.tolist(),  # keeps the peaks
        },
    }
