"""Every closed-loop check of a run, in one list that only grows. Each verdict is derived from it."""

from collections.abc import Mapping
from typing import Any, get_args

from neuraldensity.store.report import Audit, Finding, Report, Source, Subject, Verdict

REMEDY = "Train longer (solver.effort=) or keep more distance (solver.standoff=); docs/reports.md has more."
OF_THE_MODEL = "Correct the model, or add the folder `failures` to the logs of a fit, and train again."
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
    "proved loop": "the loop, from starts that it called proved, had",
    "simulator": "the simulator had",
}


class Evidence:
    """A view of a report. The policy's verdict stands at its top, and the others' in sections of their own. Where
    there is only a filter, its verdict is the run's."""

    def __init__(self, report: Report) -> None:
        self._report = report
        for subject in get_args(Subject):
            self._judge(subject)

    def findings(self, subject: Subject) -> list[Finding]:
        return [finding for finding in self._report.evidence if finding.subject == subject]

    def section(self, subject: Subject) -> Verdict:
        report = self._report
        if subject == ("filter" if report.filter_only else "bare"):
            return report
        if subject == "shielded":
            report.shielded = report.shielded or Verdict()
            return report.shielded
        report.filter = report.filter or Verdict()
        return report.filter

    def add(self, finding: Finding) -> None:
        self._report.evidence.append(finding)
        self._judge(finding.subject)

    def add_audit(self, subject: Subject, audit: Audit, file: str | None = None) -> None:
        section = self.section(subject)
        section.audit = _more_telling(audit, section.audit or audit)
        self.add(Finding(subject, "audit", audit.runs, audit.unsafe_runs, file=file))

    def _judge(self, subject: Subject) -> None:
        """One unsafe run anywhere outweighs any number of safe ones. Without an audit, nothing is called safe."""
        findings = self.findings(subject)
        audits = sorted((found for found in findings if found.source == "audit"), key=lambda found: found.runs or 0)
        if failed := [found for found in findings if found.unsafe_runs]:
            section, remedy = self.section(subject), OF_THE_MODEL if failed[0].source == "simulator" else REMEDY
            section.status, section.message = "unsafe", f"{_failure(audits, failed[0])} {remedy}"
        elif audits:
            section = self.section(subject)
            caveats = dict.fromkeys(found.caveat for found in findings if found.caveat and found.source != "audit")
            section.status, section.message = "safe", " ".join([_success(audits[-1], section.audit), *caveats])


def of_last_round(last: Mapping[str, Any]) -> Finding:
    """The solver keeps shares of its runs, and not their numbers."""
    caveat = "Some stress runs used up most of the stand-off." if last.get("close_calls") else ""
    return Finding("bare", "stress test", None, int(bool(last.get("unsafe_runs") or last.get("falsified"))), caveat)


def _more_telling(first: Audit, second: Audit) -> Audit:
    """A failed audit; or one whose runs had not settled, unless the other's went on for as long; or the larger."""

    def weight(audit: Audit, other: Audit) -> tuple[bool, bool, float]:
        is_open = (audit.time_limit or 0) > (other.longest_run or other.duration)
        return audit.unsafe_runs > 0, is_open, audit.runs * audit.duration

    return first if weight(first, second) >= weight(second, first) else second


def _failure(audits: list[Finding], first: Finding) -> str:
    if failed := [found for found in audits if found.unsafe_runs]:
        return f"{failed[-1].unsafe_runs} of {failed[-1].runs} audit runs reached danger."
    return f"{'The audit passed' if audits else 'There is no audit'}, but {FOUND_BY[first.source]} an unsafe run."


def _success(largest: Finding, shown: Audit | None) -> str:
    if shown is None or shown.time_limit is None:
        return f"None of {largest.runs} closed-loop runs from fresh starts reached danger."
    due = shown.danger_due and f" At its last pace, the first would reach danger at t = {shown.danger_due:.4g}."
    return (
        f"Safe only up to t = {shown.time_limit:.4g}: none of {shown.runs} closed-loop runs from fresh starts reached "
        f"danger by then, but {shown.unsettled_runs} of them had not settled.{due or ''}"
    )
