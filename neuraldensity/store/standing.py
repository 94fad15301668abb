"""What a run's report holds against its controller. Summaries, loading and exports all say it from here."""

from collections.abc import Mapping
from typing import Any

Report = Mapping[str, Any]


def safeguard_fault(report: Report) -> str | None:
    """What was seen to be wrong with the safe set, on which the shield and the live filter rest, or with the filter."""
    if wrong := (found := report.get("safe_set", {})).get("wrong"):
        return f"the backup lost {wrong} of {found['runs']} states that this run's safe set holds"
    is_broken = (report if report.get("filter_only") else report.get("filter", {})).get("status") == "unsafe"
    return "hostile commands have broken this run's live filter" if is_broken else None


def time_limit(audit: Report | None) -> float | None:
    """The time for which an audit's result holds, if some of its runs were still on their way when it ended."""
    return audit["longest_run"] if audit and audit.get("unsettled_runs") else None


def safeguard_warning(report: Report) -> str | None:
    fault = safeguard_fault(report)
    return fault and f"Do not rely on the shield or the live filter: {fault}."


def warnings_about(report: Report, shield: bool, filters: bool = False, name: str = "This run") -> list[str]:
    """For someone who takes its policy, with the `shield` or without, and perhaps its filter. The shield's own verdict
    counts where there is one."""
    found, shielded = [], report.get("shielded", {}).get("status") if shield else None
    if (status := shielded or report.get("status", "not audited")) != "safe":
        what = "with the shield. Do not deploy it" if shielded else "without the shield. Do not deploy its bare policy"
        found.append(f"{name} is {status} {what}.")
    is_guarded = shield or filters or report.get("filters_legacy") or report.get("filter_only")
    if is_guarded and (warning := safeguard_warning(report)):
        found.append(warning)
    return found
