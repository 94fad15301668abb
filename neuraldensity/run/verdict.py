"""The status and the sentence of a run that ended without a controller."""

from typing import Any

from neuraldensity.base.errors import Diverged, Infeasible
from neuraldensity.definition.system import System


def of_failure(system: System, failure: Infeasible | Diverged) -> dict[str, Any]:
    if isinstance(failure, Infeasible):
        message = (
            f"No control was found that keeps the start {system.describe(failure.state)} safe: "
            "at best its clearance falls to "
            f"{failure.margin:.3g}. Shrink the supply or the disturbance, or widen the controls."
        )
        example = {"example_state": failure.state, "example_state_by_name": system.by_name(failure.state)}
        return {"status": "infeasible", "message": message, **example}
    message = (
        f"The {failure.stage} stage produced NaN or infinity; the last good checkpoint is kept. "
        "Check that the problem stays finite beyond its domain, or shorten the solver's step or learning rate."
    )
    return {"status": "diverged", "message": message, "stage": failure.stage}
