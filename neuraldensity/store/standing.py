"""What a run's report holds against its controller. Summaries, loading and exports all say it from here."""

from neuraldensity.store.report import Report


def safeguard_fault(report: Report) -> str | None:
    """What was seen to be wrong with the safe set, on which the shield and the live filter rest, or with the filter."""
    if (found := report.safe_set) and found.wrong:
        return f"the backup lost {found.wrong} of {found.runs} states that this run's safe set holds"
    verdict = report if report.filter_only else report.filter
    return "hostile commands have broken this run's live filter" if verdict and verdict.status == "unsafe" else None


def safeguard_warning(report: Report) -> str | None:
    fault = safeguard_fault(report)
    where = " outside the loop of start(), which is proved" if report.is_proved else ""
    return fault and f"Do not rely on the shield or the live filter{where}: {fault}."


def warnings_about(report: Report, shield: bool, filters: bool = False, name: str = "This run") -> list[str]:
    """For someone who takes its policy, with the `shield` or without, and perhaps its filter. The shield's own verdict
    counts where there is one."""
    found, shielded = [], report.shielded.status if shield and report.shielded else None
    if (status := shielded or report.status or "not audited") != "safe":
        what = "with the shield. Do not deploy it" if shielded else "without the shield. Do not deploy its bare policy"
        found.append(f"{name} is {status} {what}.")
    if (shield or filters or report.filters_legacy or report.filter_only) and (warning := safeguard_warning(report)):
        found.append(warning)
    return found
