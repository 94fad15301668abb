"""The status and the sentence of a run that ended without a controller."""

from dataclasses import replace

from neuraldensity.base.errors import Diverged, Infeasible
from neuraldensity.definition.system import System
from neuraldensity.store.report import Report


def of_failure(report: Report, system: System, failure: Infeasible | Diverged) -> Report:
    if isinstance(failure, Infeasible):
        message = (
            f"No control was found that keeps the start {system.describe(failure.state)} safe: "
            "at best its clearance falls to "
            f"{failure.margin:.3g}. Shrink the supply or the disturbance, or widen the controls."
        )
        state, by_name = failure.state, system.by_name(failure.state)
        return replace(report, status="infeasible", message=message, example_state=state, example_state_by_name=by_name)
    message = (
        f"The {failure.stage} stage produced NaN or infinity; the last good checkpoint is kept. "
        "Check that the problem stays finite beyond its domain, or shorten the solver's step or learning rate."
    )
    return replace(report, status="diverged", message=message, stage=failure.stage)
