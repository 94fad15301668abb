"""The report as a few lines of text."""

import math
from typing import Any

from neuraldensity.store.report import (
    Audit,
    Comparison,
    Contender,
    Proof,
    Replay,
    Report,
    SafeSetAudit,
    Simulated,
    Tolerance,
    Verdict,
    WhatIf,
)
from neuraldensity.store.standing import safeguard_fault

NAMES = {"shielded": "with the shield", "filter": "live filter"}
WORSE = {"delay": "extra delay", "lag": "extra lag", "sensor_error": "extra sensor error", "gain_loss": "loss of gain"}
SHARES = ("sensor_error", "gain_loss")
FEW = 30


def number(value: float | None, digits: int = 4) -> str:
    return "n/a" if value is None or value != value else f"{value:.{digits}g}"


def counted(count: int, what: str = "runs") -> str:
    return f"{'ONLY ' * (count < FEW)}{count} {what}"


def hourly_text(audit: Audit) -> str | None:
    if (bound := audit.violation_bound_per_hour) is not None:
        return f"at most {number(bound, 3)} for an hour of such runs, one after another, if time is in seconds"
    return "no bound, since some runs had not settled before an hour was over" if audit.unsettled_runs else None


def status_text(section: Verdict) -> str:
    """With all that a reader must know who goes no further."""
    if section.status != "safe":
        return str(section.status)
    limit = section.audit.time_limit if section.audit else None
    text = f"safe only up to t = {number(limit)}" if limit else "safe"
    if not (isinstance(section, Report) and (fault := safeguard_fault(section))):
        return text
    failed = "safe set" if section.safe_set and section.safe_set.wrong else "live filter"
    return f"{text}, but its {failed} FAILED: {fault}"


def line(label: str, text: str | None) -> str:
    return f"{label:<20}{text}"


def audit_lines(section: Verdict) -> list[str]:
    if (audit := section.audit) is None:
        return []
    length = number(audit.duration)
    if audit.longest_run > 1.5 * audit.duration:
        length += f", and up to {number(audit.longest_run)} for runs that were slow to settle"
    if audit.unsettled_runs:
        length += f"; {audit.unsettled_runs} had NOT settled by then"
    bound = f"at most {number(audit.violation_bound, 3)}, with {100 * audit.confidence:g}% confidence"
    lines = [
        line("unsafe runs", f"{audit.unsafe_runs} of {audit.runs}"),
        line("run length", length),
        line("violation rate", f"{bound}, for {audit.distribution}"),
        *(line("in an hour", text) for text in [hourly_text(audit)] if text),
        line("smallest clearance", number(audit.smallest_clearance)),
    ]
    if audit.acted_share is None:
        lines.append(line("cost", f"{number(audit.cost)}, over {counted(next(iter(audit.kinds.values())).runs)}"))
    else:
        lines.append(
            line("it acted", f"at {number(100 * audit.acted_share, 3)}% of the steps of {counted(audit.runs)}")
        )
    if search := section.falsifier:
        outcome = f"broke it by {search.found_by}" if search.found_by else "found no violation"
        closest = number(search.smallest_clearance)
        lines.append(line("falsifier", f"{outcome} in {search.runs} runs; smallest clearance {closest}"))
    return lines


def safe_set_sentence(found: SafeSetAudit) -> str:
    shares = f"{100 * found.domain_share:.3g}% of the domain and {100 * found.supply_share:.3g}% of the supply"
    if found.wrong:
        return f"{shares}; WRONG at {found.wrong} of {found.runs} states, which the backup then lost"
    return f"{shares}; the backup held from each of the {counted(found.runs, 'states')} tried"


def proof_sentence(proof: Proof, has_scene: bool = False) -> str:
    if proof.status != "proved":
        otherwise = "A scene has no other safeguard." if has_scene else "The sampled shield and filter serve."
        return f"not proved, since {proof.reason}. {otherwise}"
    shares = f"{percent(proof.supply_share)} of the supply and {percent(proof.domain_share)} of the domain"
    settling = f", once the estimate has had until t = {proof.settling:.3g}" if proof.settling else ""
    text = f"proved from {shares}, of {proof.starts} starts each{settling}, for the filter and the shield of start()"
    return f"{text}. It rests on {proof.premise}" if proof.premise else text


def percent(share: float | None) -> str:
    """Only all of it is 100%."""
    return f"{math.floor(1000 * (share or 0) + 1e-9) / 10:g}%"


def level_text(kind: str, level: float | None) -> str:
    return "unsafe" if level is None else f"{100 * level:.3g}%" if kind in SHARES else f"{level:.3g}"


def tolerance_rows(tolerance: Tolerance) -> list[list[str]]:
    """Each kind's name, and the level that each controller bore. "≥" marks the largest that was tried."""
    return [
        [WORSE[kind]]
        + [
            "≥" * (entry[kind].tolerated == levels[-1]) + level_text(kind, entry[kind].tolerated)
            for entry in tolerance.controllers.values()
        ]
        for kind, levels in tolerance.levels.items()
    ]


def _tolerance_lines(section: Verdict) -> list[str]:
    if (tolerance := section.tolerance) is None:
        return []
    parts = [
        f"{kind} {ours}" + "".join(f" (CBF {its})" for its in cbf) for kind, ours, *cbf in tolerance_rows(tolerance)
    ]
    return [line("it bore", f"{', '.join(parts)}; {counted(tolerance.runs)} each")]


def what_if_summary(found: WhatIf) -> str:
    lines = [
        line("what if", f"{found.plant}{', with the shield' * found.shield}"),
        *audit_lines(Verdict(audit=found.audit)),
    ]
    return "\n".join([*lines, line("", "This is not the plant that the run was trained for, so its status stands.")])


def earlier_audits_sentence(audits: list[Audit]) -> str:
    counts = ", then ".join(f"{audit.unsafe_runs} of {audit.runs}" for audit in audits)
    return f"{counts} runs were unsafe, and went back into training; the bound allows for these tries"


def simulated_sentence(found: Simulated) -> str:
    episodes = f"{counted(found.episodes, 'episodes')} of up to {found.periods} periods"
    text = f"{found.failures} of {episodes} failed in {found.simulator}"
    odd = f"; in {found.implausible} the plant moved as the declared one cannot" if found.implausible else ""
    return f"{text}; smallest clearance {number(found.smallest_clearance)}{odd}"


def tuning_text(cbf: Contender | Tolerance | Replay) -> str:
    periods = cbf.look_ahead or 1
    return f"α = {cbf.alpha:g}" + f", {periods} periods ahead" * (periods > 1)


def _against_the_cbf(comparison: Comparison, best: Contender) -> str:
    ours, runs = comparison.trained, comparison.runs
    if best.unsafe_runs:
        crashes = f"it was unsafe in {best.unsafe_runs} of {runs} runs at its safest {tuning_text(best)}"
        return f"{crashes}, so its cost of {number(best.cost)} is no measure for our {number(ours.cost)}"
    costs = f"{number(ours.cost)} to its {number(best.cost)} at the best {tuning_text(best)}"
    starts = counted(runs, "weighted starts" if comparison.weights else "starts")
    return f"{costs}, on {starts} ({comparison.disturbance})"


def summary(given: Report | dict[str, Any]) -> str:
    report = given if isinstance(given, Report) else Report.from_json(given)
    lines = [line("status", status_text(report)), line("", report.message)]
    if report.proof:
        lines.append(line("proof", proof_sentence(report.proof, report.solver == "scene")))
    if not report.has_danger:
        lines.append(line("", "The problem defines no clearance, so there is NO DANGER SET: only NaN could fail."))
    if report.filter_only:
        lines.append(line("", "The problem has no legacy controller and no cost, so this is about the live filter."))
    elif report.filters_legacy:
        lines.append(line("", "The policy is the legacy controller behind the live filter, which beat the network."))
    if report.imperfections:
        lines.append(line("imperfections", report.imperfections))
    lines += audit_lines(report)
    if report.failed_audits:
        lines.append(line("earlier audits", earlier_audits_sentence(report.failed_audits)))
    if (comparison := report.comparison) and comparison.cbf:
        lines.append(line("against the CBF", _against_the_cbf(comparison, comparison.cbf)))
    if report.history:
        lines.append(line("duality gap", f"{number(100 * (report.history[-1]['duality_gap'] or 0), 3)}%"))
    if report.safe_set:
        lines.append(line("safe set", safe_set_sentence(report.safe_set)))
    lines += [line("simulator", simulated_sentence(found)) for found in report.simulated]
    lines += _tolerance_lines(report)
    for key, name in NAMES.items():
        if (section := getattr(report, key)) and section.status:
            lines += ["", line(name, status_text(section)), *audit_lines(section), *_tolerance_lines(section)]
    return "\n".join(lines)
