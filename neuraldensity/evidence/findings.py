"""Every closed-loop check of a run, in one record that only grows. Each verdict is derived from it."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from neuraldensity.store.standing import time_limit

Subject = Literal["bare", "shielded", "filter"]
Source = Literal[
    "audit",
    "stress test",
    "falsifier",
    "comparison",
    "validation",
    "replay",
    "trace",
    "export",
    "earlier check",
    "safe set",
    "recorded starts",
]

REMEDY = "Train longer (solver.effort=) or keep more distance (solver.standoff=); docs/reports.md has more."
FOUND_BY: dict[Source, str] = {
    "stress test": "the solver's last stress test had",
    "falsifier": "the falsifier found",
    "comparison": "the comparison with the alternatives had",
    "validation": "the validation against the grid had",
    "replay": "a replay was",
    "trace": "a recording within the problem's limits gave",
    "export": "the closed-loop check of an export had",
    "earlier check": "an earlier check found",
    "safe set": "the backup, from within the safe set, had",
    "recorded starts": "the tightest of the recorded starts had",
}


@dataclass(frozen=True)
class Finding:
    subject: Subject
    source: Source
    runs: int | None
    """None where the check does not say."""
    unsafe_runs: int
    caveat: str = ""
    """What a safe verdict must add."""
    file: str | None = None
    """A counterexample, in the run's folder."""


class Evidence:
    """A view of a report. The policy's verdict stands at its top, and the others' in sections of their own. Where
    there is only a filter, its verdict is the run's."""

    def __init__(self, report: dict[str, Any]) -> None:
        self._report = report
        if "evidence" not in report:
            report["evidence"] = [asdict(finding) for finding in _implied_by(report)]
        found = report.get("safe_set", {})
        if found.get("wrong") and not any(
            one.source == "safe set" and one.unsafe_runs for one in self.findings("filter")
        ):
            self.add(Finding("filter", "safe set", found["runs"], found["wrong"]))  # older reports left it out

    def findings(self, subject: Subject) -> list[Finding]:
        return [Finding(**entry) for entry in self._report["evidence"] if entry["subject"] == subject]

    def section(self, subject: Subject) -> dict[str, Any]:
        return self._report if self._is_main(subject) else self._report.setdefault(subject, {})

    def add(self, finding: Finding) -> None:
        self._report["evidence"].append(asdict(finding))
        shown = (self._report if self._is_main(finding.subject) else self._report.get(finding.subject, {})).get("audit")
        if verdict := _verdict(self.findings(finding.subject), shown):
            self.section(finding.subject).update(verdict)

    def _is_main(self, subject: Subject) -> bool:
        return subject == ("filter" if self._report.get("filter_only") else "bare")

    def add_audit(self, subject: Subject, audit: dict[str, Any], file: str | None = None) -> None:
        section = self.section(subject)
        section["audit"] = _more_telling(audit, section.get("audit", audit))
        self.add(Finding(subject, "audit", audit["runs"], audit["unsafe_runs"], file=file))


def of_last_round(last: Any) -> Finding:
    """The solver keeps shares of its runs, and not their numbers."""
    caveat = "Some stress runs used up most of the stand-off." if last.get("close_calls") else ""
    return Finding("bare", "stress test", None, int(bool(last.get("unsafe_runs") or last.get("falsified"))), caveat)


def _more_telling(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """A failed audit; or one whose runs had not settled, unless the other's went on for as long; or the larger."""

    def weight(audit: dict[str, Any], other: dict[str, Any]) -> tuple[bool, bool, float]:
        is_open = (time_limit(audit) or 0) > other.get("longest_run", other["duration"])
        return audit["unsafe_runs"] > 0, is_open, audit["runs"] * audit["duration"]

    return first if weight(first, second) >= weight(second, first) else second


def _verdict(findings: list[Finding], shown: dict[str, Any] | None) -> dict[str, str]:
    """One unsafe run anywhere outweighs any number of safe ones. Without an audit, nothing is called safe."""
    audits = sorted((found for found in findings if found.source == "audit"), key=lambda found: found.runs or 0)
    if failed := [found for found in audits if found.unsafe_runs]:
        message = f"{failed[-1].unsafe_runs} of {failed[-1].runs} audit runs reached danger."
        return {"status": "unsafe", "message": f"{message} {REMEDY}"}
    if failed := [found for found in findings if found.unsafe_runs]:
        opening = "The audit passed, but" if audits else "There is no audit, but"
        return {"status": "unsafe", "message": f"{opening} {FOUND_BY[failed[0].source]} an unsafe run. {REMEDY}"}
    if not audits:
        return {}
    opening = f"None of {audits[-1].runs} closed-loop runs from fresh starts reached danger."
    if shown and (limit := time_limit(shown)):
        opening = (
            f"Safe only up to t = {limit:.4g}: none of {shown['runs']} closed-loop runs from fresh starts reached "
            f"danger by then, but {shown['unsettled_runs']} of them had not settled."
        )
        if due := shown.get("danger_due"):
            opening += f" At its last pace, the first would reach danger at t = {due:.4g}."
    caveats = dict.fromkeys(found.caveat for found in findings if found.caveat and found.source != "audit")
    return {"status": "safe", "message": " ".join([opening, *caveats])}


def _implied_by(report: dict[str, Any]) -> list[Finding]:
    """A report of format version 1 has its sections and no record."""
    findings = [of_last_round(report["history"][-1])] if report.get("audit") and report.get("history") else []
    sections: dict[Subject, Any] = {"bare": report, "shielded": report.get("shielded", {})}
    for subject, section in sections.items():
        if audit := section.get("audit"):
            findings.append(Finding(subject, "audit", audit["runs"], audit["unsafe_runs"]))
        if search := section.get("falsifier"):
            broken = int(bool(search["found_by"]))
            findings.append(Finding(subject, "falsifier", search["runs"], broken, file=search.get("file")))
        if section.get("status") == "unsafe":
            findings.append(Finding(subject, "earlier check", None, 1))
    if comparison := report.get("comparison"):
        findings.append(Finding("bare", "comparison", comparison["runs"], comparison["trained"]["unsafe_runs"]))
    return findings
