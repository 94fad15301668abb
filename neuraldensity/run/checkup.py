"""The checks that training and `evaluate` share. Each adds its finding to the report as soon as it has one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from neuraldensity.control.model import Model
from neuraldensity.evaluation.audit import audit_with_example
from neuraldensity.evaluation.comparison import best_tuning, compare
from neuraldensity.evaluation.counterexample import Counterexample
from neuraldensity.evaluation.evidence import Evidence, Finding, Subject
from neuraldensity.evaluation.falsifier import Falsifier
from neuraldensity.evaluation.safe_set import attack_filter, audit_safe_set
from neuraldensity.evaluation.tolerance import measure_tolerance
from neuraldensity.seeding import seeded
from neuraldensity.settings import AuditSettings
from neuraldensity.signals import Feedback


@dataclass
class Checkup:
    folder: Path
    model: Model
    """On the true plant. The policies that the checks take are for the trained one."""
    report: dict[str, Any]
    keep: Callable[[], None] = lambda: None
    """Stores the report."""
    evidence: Evidence = field(init=False)

    def __post_init__(self) -> None:
        self.evidence = Evidence(self.report)

    def add(self, finding: Finding) -> None:
        self.evidence.add(finding)
        self.keep()

    def audit(self, subject: Subject, policy: Feedback, settings: AuditSettings, seed: int) -> None:
        figures, example = audit_with_example(self.model, self.model.on_beliefs(policy), settings, seed)
        self.evidence.add_audit(subject, figures, self._saved(subject, example))
        self.keep()

    def falsify(self, subject: Subject, policy: Feedback, settings: AuditSettings, seed: int, *effort: int) -> None:
        """`effort` is the numbers of generations and of gradient steps."""
        with seeded(seed, "falsifier"):
            search = Falsifier(self.model, self.model.on_beliefs(policy), lifetimes=settings.lifetimes).search(*effort)
        section, file = self.evidence.section(subject), self._saved(subject, search.counterexample)
        if search.found_by or not section.get("falsifier", {}).get("found_by"):
            found = {"runs": search.runs, "smallest_clearance": search.smallest_clearance, "found_by": search.found_by}
            section["falsifier"] = found | ({"file": file} if file else {})
        self.add(Finding(subject, "falsifier", search.runs, int(bool(search.found_by)), file=file))

    def compare(self, settings: AuditSettings, seed: int) -> None:
        self.report["comparison"] = comparison = compare(self.model, self.model.policy, settings, seed)
        self.add(Finding("bare", "comparison", comparison["runs"], comparison["trained"]["unsafe_runs"]))

    def audit_safe_set(self, settings: AuditSettings, seed: int) -> None:
        """The report shows the audit that found it wrong most often, or else the largest."""
        audits = audit_safe_set(self.model, settings, seed), *filter(None, [self.report.get("safe_set")])
        self.report["safe_set"] = max(audits, key=lambda found: (found["wrong"], found["runs"]))
        self.keep()

    def attack_filter(self, settings: AuditSettings, seed: int, runs: int) -> None:
        self.evidence.add_audit("filter", attack_filter(self.model, settings, seed, runs))
        self.keep()

    def measure_tolerance(self, subject: Subject, policy: Feedback, runs: int, lifetimes: float, seed: int) -> None:
        """The section shows the longest measurement. Its plants are not the declared one, so it is no evidence."""
        section, (alpha, look_ahead) = self.evidence.section(subject), best_tuning(self.report)
        found = measure_tolerance(self.model.trained, policy, alpha, max(2, runs), lifetimes, seed, look_ahead)
        kept = found, section.get("tolerance", found)
        section["tolerance"] = max(kept, key=lambda tolerance: tolerance["runs"] * tolerance["duration"])
        self.keep()

    def _saved(self, subject: Subject, example: Counterexample | None) -> str | None:
        if example is None:
            return None
        name = "counterexample_shielded.json" if subject == "shielded" else "counterexample.json"
        example.save(self.folder / name)
        return name
