"""What an export goes through before it is written."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from neuraldensity.base.errors import InputError
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import input_names
from neuraldensity.evidence.deployed import deployed
from neuraldensity.evidence.hostile import extreme_commands, from_outside
from neuraldensity.evidence.stress import Stress, run_length
from neuraldensity.export.looped import Looped
from neuraldensity.export.traced import Period
from neuraldensity.simulation import flow

Exported = Callable[..., list[np.ndarray]]
"""A `Period` on NumPy batches."""

STATES = 10_000
TOLERANCE = 1e-4
"""Of each input's own half-width."""
FILTER_STATES, FILTER_TOLERANCE, FILTER_STRAYS = 1000, 1e-2, 0.005
"""The filter searches, and rounding can turn a search. So this share of its answers may differ by more."""
ALONE = 50
"""The most states that are asked again one at a time."""
PERIODS = 4
"""In a row, where there is memory."""
DECISIONS = {False: 400_000, True: 15_000}
"""Of the closed-loop audit, without and with the filter."""
FEWEST_RUNS, MOST_RUNS = 6, 300


@dataclass(frozen=True)
class LoopAudit:
    runs: int
    unsafe_runs: int
    smallest_clearance: float


@torch.no_grad()
def largest_difference(
    period: Period, exported: Exported, filters: bool = False, looped: Looped | None = None
) -> float:
    """From Python's control, over states of the supply and of the whole domain. Raises if it is too large."""
    own, size, is_guarded = period.own, (looped or period).memory_size, bool(looped and looped.safeguard)
    periods, plans = PERIODS if period.memory_size or is_guarded else 1, is_guarded and (filters or period.shield)
    half = (FILTER_STATES if filters or plans else STATES) // periods // 2
    reference = (
        looped.in_python() if looped else lambda *rows: [part.numpy() for part in period(*map(torch.tensor, rows))]
    )
    with seeded("export"):
        states = torch.cat([own.supply.sample(half), own.domain.sample(half)])
        readings = own.sensors.read(states)
        readings[::3, own.sensors.periodic] += own.sensors.width.like(states)[own.sensors.periodic]
        noise = period.memory.hardware.error.like(states) * (2 * torch.rand(periods, *readings.shape) - 1)
        desired = [own.controls.sample(len(states))] * filters
    memory, misses = np.zeros((len(states), size), np.float32), []
    tolerance, strays = (FILTER_TOLERANCE, FILTER_STRAYS) if plans or period.searches(filters) else (TOLERANCE, 0)
    radius = own.controls.radius.like(states)
    for measured in readings + noise:
        given = memory, measured.numpy(), *(commands.numpy() for commands in desired)
        wanted = torch.tensor(reference(*given)[1])
        memory, control = exported(*given)[:2]
        if looped and is_guarded:  # these states stand still, which no plant does, and a wary loop plans nothing
            memory[::2, looped.kept + looped.notes :] = 0
        # On a batch torch may take a shortcut that loses digits, as cdist does, and that one state never meets.
        for row in ((torch.from_numpy(control) - wanted).abs() > tolerance * radius).any(-1).nonzero()[:ALONE]:
            wanted[row] = torch.tensor(reference(*(part[row.numpy()] for part in given))[1])
        misses.append((torch.from_numpy(control) - wanted).abs().nan_to_num(torch.inf))
    errors = torch.cat(misses)
    shares = (errors / radius).nan_to_num(0, torch.inf)
    if (shares > tolerance).any(-1).float().mean() > strays:
        row, axis = divmod(int(shares.argmax()), own.controls.size)
        name = input_names(own.controls, "control")[axis]
        raise InputError(
            f"The export differs from Python by {errors[row, axis]:.2g} in {name} at "
            f"{own.describe(states[row % len(states)])}, so nothing was written. Look for a jump or a badly scaled "
            "term in the problem there."
        )
    return errors.max().item()


@torch.no_grad()
def audit_in_closed_loop(
    period: Period, exported: Exported, filters: bool = False, is_late: bool = False, looped: Looped | None = None
) -> LoopAudit:
    """Stress runs on the true plant, with extreme commands for the filter. Raises if only the export fails them. If
    it `is_late`, each decision is handed on a period after it was made."""
    model, duration = deployed(period.model), run_length(period.own) / 2
    budget = (
        DECISIONS[period.searches(filters) or bool(looped and looped.safeguard and period.shield)]
        * period.own.period
        / duration
    )
    with seeded("export audit"):
        stress = Stress.draw(model, min(max(round(budget), FEWEST_RUNS), MOST_RUNS), duration)
        count = len(stress.starts)
        commands = extreme_commands(model.system, count, duration)

    def run(controller: Exported) -> flow.Runs:
        memories = np.zeros((count, (looped or period).memory_size), np.float32)
        held = np.tile(period.memory.hardware.idle.exact.float().numpy(), (count, 1))

        def decide(rows: np.ndarray, measured: np.ndarray, desired: np.ndarray) -> np.ndarray:
            memories[rows], control = controller(memories[rows], measured, *[desired] * filters)[:2]
            if is_late:
                held[rows], control = control, held[rows]
            return control

        policy = from_outside(model.system, decide, commands)
        return flow.simulate(model.system, policy, stress.signal, stress.starts, duration, exact=True)

    def in_python(*arrays: np.ndarray) -> list[np.ndarray]:
        with torch.no_grad():
            return [part.numpy() for part in reference(*(torch.tensor(array) for array in arrays))]

    runs, reference = run(exported), period.model.system.fused(period.function(filters))
    if runs.unsafe.any() and not is_late and not run(looped.in_python() if looped else in_python).unsafe.any():
        raise InputError(
            f"The compiled {'filter' if filters else 'controller'} was unsafe in {int(runs.unsafe.sum())} of {count} "
            "closed-loop runs, and Python's in none, so nothing was written. Train with a larger solver.standoff."
        )
    return LoopAudit(count, int(runs.unsafe.sum()), runs.least_clearance.min().item())
