"""The report as a few lines of text."""

from typing import Any

from neuraldensity.store.standing import safeguard_fault, time_limit

NAMES = {"shielded": "with the shield", "filter": "live filter"}
WORSE = {"delay": "extra delay", "lag": "extra lag", "sensor_error": "extra sensor error", "gain_loss": "loss of gain"}
SHARES = ("sensor_error", "gain_loss")
FEW = 30


def number(value: float | None, digits: int = 4) -> str:
    return "n/a" if value is None or value != value else f"{value:.{digits}g}"


def counted(count: int, what: str = "runs") -> str:
    return f"{'ONLY ' * (count < FEW)}{count} {what}"


def hourly_text(audit: dict[str, Any]) -> str | None:
    if "violation_bound_per_hour" not in audit:
        return None
    if (bound := audit["violation_bound_per_hour"]) is None:
        return "no bound, since some runs had not settled before an hour was over"
    return f"at most {number(bound, 3)} for an hour of such runs, one after another, if time is in seconds"


def status_text(section: dict[str, Any]) -> str:
    """With all that a reader must know who goes no further."""
    if section["status"] != "safe":
        return section["status"]
    limit, fault = time_limit(section.get("audit")), safeguard_fault(section)
    text = f"safe only up to t = {number(limit)}" if limit else "safe"
    failed = "safe set" if section.get("safe_set", {}).get("wrong") else "live filter"
    return f"{text}, but its {failed} FAILED: {fault}" if fault else text


def _line(label: str, text: str) -> str:
    return f"{label:<20}{text}"


def audit_lines(section: dict[str, Any]) -> list[str]:
    if (audit := section.get("audit")) is None:
        return []
    length, longest = number(audit["duration"]), audit.get("longest_run", 0)
    if longest > 1.5 * audit["duration"]:
        length += f", and up to {number(longest)} for runs that were slow to settle"
    if audit.get("unsettled_runs"):
        length += f"; {audit['unsettled_runs']} had NOT settled by then"
    bound = f"at most {number(audit['violation_bound'], 3)}, with {100 * audit['confidence']:g}% confidence"
    lines = [
        _line("unsafe runs", f"{audit['unsafe_runs']} of {audit['runs']}"),
        _line("run length", length),
        _line("violation rate", f"{bound}, for {audit['distribution']}"),
        *(_line("in an hour", text) for text in [hourly_text(audit)] if text),
        _line("smallest clearance", number(audit["smallest_clearance"])),
    ]
    if "acted_share" in audit:
        lines.append(
            _line("it acted", f"at {number(100 * audit['acted_share'], 3)}% of the steps of {counted(audit['runs'])}")
        )
    else:
        priced = next(iter(audit["kinds"].values()))["runs"]
        lines.append(_line("cost", f"{number(audit['cost'])}, over {counted(priced)}"))
    if search := section.get("falsifier"):
        outcome = f"broke it by {search['found_by']}" if search["found_by"] else "found no violation"
        closest = number(search["smallest_clearance"])
        lines.append(_line("falsifier", f"{outcome} in {search['runs']} runs; smallest clearance {closest}"))
    return lines


def safe_set_sentence(found: dict[str, Any]) -> str:
    shares = f"{100 * found['domain_share']:.3g}% of the domain and {100 * found['supply_share']:.3g}% of the supply"
    if found["wrong"]:
        return f"{shares}; WRONG at {found['wrong']} of {found['runs']} states, which the backup then lost"
    return f"{shares}; the backup held from each of the {counted(found['runs'], 'states')} tried"


def level_text(kind: str, level: float | None) -> str:
    return "unsafe" if level is None else f"{100 * level:.3g}%" if kind in SHARES else f"{level:.3g}"


def tolerance_rows(tolerance: dict[str, Any]) -> list[list[str]]:
    """Each kind's name, and the level that each controller bore. "≥" marks the largest that was tried."""
    return [
        [WORSE[kind]]
        + [
            "≥" * (entry[kind]["tolerated"] == levels[-1]) + level_text(kind, entry[kind]["tolerated"])
            for entry in tolerance["controllers"].values()
        ]
        for kind, levels in tolerance["levels"].items()
    ]


def _tolerance_lines(section: dict[str, Any]) -> list[str]:
    if (tolerance := section.get("tolerance")) is None:
        return []
    parts = [
        f"{kind} {ours}" + "".join(f" (CBF {its})" for its in cbf) for kind, ours, *cbf in tolerance_rows(tolerance)
    ]
    return [_line("it bore", f"{', '.join(parts)}; {counted(tolerance['runs'])} each")]


def what_if_summary(found: dict[str, Any]) -> str:
    lines = [_line("what if", f"{found['plant']}{', with the shield' * found['shield']}"), *audit_lines(found)]
    return "\n".join([*lines, _line("", "This is not the plant that the run was trained for, so its status stands.")])


def tuning_text(cbf: dict[str, Any]) -> str:
    periods = cbf.get("look_ahead", 1)
    return f"α = {cbf['alpha']:g}" + f", {periods} periods ahead" * (periods > 1)


def _against_the_cbf(comparison: dict[str, Any]) -> str:
    ours, best, runs = comparison["trained"], comparison["cbf"], comparison["runs"]
    if best["unsafe_runs"]:
        crashes = f"it was unsafe in {best['unsafe_runs']} of {runs} runs at its safest {tuning_text(best)}"
        return f"{crashes}, so its cost of {number(best['cost'])} is no measure for our {number(ours['cost'])}"
    costs = f"{number(ours['cost'])} to its {number(best['cost'])} at the best {tuning_text(best)}"
    return f"{costs}, on {counted(runs, 'starts')} ({comparison['disturbance']})"


def summary(report: dict[str, Any]) -> str:
    lines = [_line("status", status_text(report)), _line("", report["message"])]
    if not report.get("has_danger", True):
        lines.append(_line("", "The problem defines no clearance, so there is NO DANGER SET: only NaN could fail."))
    if report.get("filter_only"):
        lines.append(_line("", "The problem has no legacy controller and no cost, so this is about the live filter."))
    elif report.get("filters_legacy"):
        lines.append(_line("", "The policy is the legacy controller behind the live filter, which beat the network."))
    if report.get("imperfections"):
        lines.append(_line("imperfections", report["imperfections"]))
    lines += audit_lines(report)
    if "cbf" in (comparison := report.get("comparison", {})):
        lines.append(_line("against the CBF", _against_the_cbf(comparison)))
    if report.get("history"):
        lines.append(_line("duality gap", f"{number(100 * (report['history'][-1]['duality_gap'] or 0), 3)}%"))
    if "safe_set" in report:
        lines.append(_line("safe set", safe_set_sentence(report["safe_set"])))
    lines += _tolerance_lines(report)
    for key, name in NAMES.items():
        if "status" in (section := report.get(key, {})):
            lines += ["", _line(name, status_text(section)), *audit_lines(section), *_tolerance_lines(section)]
    return "\n".join(lines)
