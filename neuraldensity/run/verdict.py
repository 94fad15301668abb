"""What a run's evidence adds up to, in a status and a sentence."""

from collections.abc import Mapping
from typing import Any

from neuraldensity.errors import Diverged, Infeasible
from neuraldensity.system import System

REMEDY = "Train longer (solver.effort=) or keep more distance (solver.standoff=); docs/reports.md has more."


def of_evidence(section: dict[str, Any], last_round: Mapping[str, Any] | None = None) -> dict[str, str]:
    """One unsafe run anywhere outweighs any number of safe ones."""
    audit, last_round = section["audit"], last_round or {}
    if audit["unsafe_runs"]:
        return {
            "status": "unsafe",
            "message": f"{audit['unsafe_runs']} of {audit['runs']} audit runs reached danger. {REMEDY}",
        }
    if section.get("falsifier", {}).get("found_by"):
        return {"status": "unsafe", "message": f"The audit passed, but the falsifier found an unsafe run. {REMEDY}"}
    if last_round.get("unsafe_runs") or last_round.get("falsified"):
        return {
            "status": "unsafe",
            "message": f"The audit passed, but the solver's last stress test had an unsafe run. {REMEDY}",
        }
    caveat = " Some stress runs used up most of the stand-off." if last_round.get("close_calls") else ""
    return {
        "status": "safe",
        "message": f"None of {audit['runs']} closed-loop runs from fresh starts reached danger.{caveat}",
    }


def of_failure(system: System, failure: Infeasible | Diverged) -> dict[str, Any]:
    if isinstance(failure, Infeasible):
        message = (
            f"No control was found that keeps the start {system.describe(failure.state)} safe: "
            "at best its clearance falls to "
            f"{failure.margin:.3g}. Shrink the supply or the disturbance, or widen the controls."
        )
        return {"status": "infeasible", "message": message, "example_state": failure.state}
    message = (
        f"The {failure.stage} stage produced NaN or infinity; the last good checkpoint is kept. "
        "Check that the problem stays finite beyond its domain, or shorten the solver's step or learning rate."
    )
    return {"status": "diverged", "message": message, "stage": failure.stage}
