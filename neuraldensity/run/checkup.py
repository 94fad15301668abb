"""The checks that training and `evaluate` share. Each adds its finding to the report as soon as it has one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from neuraldensity.base.monitor import SILENT, Monitor
from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import AuditSettings
from neuraldensity.evidence.audit import Audited, audit_with_example
from neuraldensity.evidence.comparison import best_tuning, compare
from neuraldensity.evidence.counterexample import Counterexample
from neuraldensity.evidence.falsifier import Falsifier
from neuraldensity.evidence.findings import Evidence
from neuraldensity.evidence.own_code import MISCOMPILED
from neuraldensity.evidence.proof import examine_proof
from neuraldensity.evidence.recorded_starts import tightest_runs
from neuraldensity.evidence.safe_set import attack_filter, audit_safe_set
from neuraldensity.evidence.tolerance import measure_tolerance
from neuraldensity.models.model import Model
from neuraldensity.run.head_start import HeadStart
from neuraldensity.simulation.signals import Feedback
from neuraldensity.store.report import Falsification, Finding, Report, Subject


@dataclass
class Checkup:
    folder: Path
    model: Model
    """On the true plant. The policies that the checks take are for the trained one."""
    report: Report
    keep: Callable[[], None] = lambda: None
    """Stores the report."""
    monitor: Monitor = SILENT
    head_start: HeadStart = field(default_factory=HeadStart)
    evidence: Evidence = field(init=False)

    def __post_init__(self) -> None:
        self.evidence = Evidence(self.report)

    def add(self, finding: Finding) -> None:
        self.evidence.add(finding)
        self._keep()

    def audit(
        self, subject: Subject, policy: Feedback, settings: AuditSettings, seed: int, done: Audited | None = None
    ) -> None:
        """It may have been `done` already."""
        figures, example = done or audit_with_example(
            self.model, self.model.on_beliefs(policy), settings, seed, self.monitor
        )
        self.evidence.add_audit(subject, figures, self._saved(subject, example))
        self._keep()
        self._try_recorded_starts(subject, self.model.on_beliefs(policy), settings, seed)

    def falsify(self, subject: Subject, policy: Feedback, settings: AuditSettings, seed: int, *effort: int) -> None:
        """`effort` is the numbers of generations and of gradient steps."""
        self.monitor.stage("falsifier")
        with seeded(seed, "falsifier"):
            search = Falsifier(self.model, self.model.on_beliefs(policy), lifetimes=settings.lifetimes).search(*effort)
        section, file = self.evidence.section(subject), self._saved(subject, search.counterexample)
        if search.found_by or not (section.falsifier and section.falsifier.found_by):
            section.falsifier = Falsification(
                runs=search.runs, smallest_clearance=search.smallest_clearance, found_by=search.found_by, file=file
            )
        self.add(Finding(subject, "falsifier", search.runs, int(bool(search.found_by)), file=file))

    def compare(self, settings: AuditSettings, seed: int) -> None:
        self.monitor.stage("comparison")
        here = partial(compare, self.model, self.model.policy, settings, seed)
        self.report.comparison = comparison = self.head_start.result(self.model.system, "comparison", here)
        self.add(Finding("bare", "comparison", comparison.runs, comparison.trained.unsafe_runs))

    def audit_safe_set(self, settings: AuditSettings, seed: int) -> None:
        """The report shows the audit that found it wrong most often, or else the largest."""
        self.monitor.stage("safe set")
        found = audit_safe_set(self.model, settings, seed)
        audits = found, self.report.safe_set or found
        self.report.safe_set = max(audits, key=lambda audit: (audit.wrong, audit.runs))
        self.add(Finding("filter", "safe set", found.runs, found.wrong))

    def examine_proof(self, settings: AuditSettings, seed: int) -> None:
        """A proof that a run has contradicted stays withdrawn."""
        self.monitor.stage("proof")
        if (earlier := self.report.proof) and earlier.trial and earlier.trial.unsafe_runs:
            return
        self.report.proof = proof = examine_proof(self.model, settings, seed)
        if proof.trial:
            self.add(Finding("filter", "proved loop", proof.trial.runs, proof.trial.unsafe_runs))

    def attack_filter(self, settings: AuditSettings, seed: int, runs: int, is_brief: bool = False) -> None:
        self.monitor.stage("filter")
        here = partial(attack_filter, self.model, settings, seed, runs, is_brief)
        self.evidence.add_audit("filter", self.head_start.result(self.model.system, "filter", here))
        self._keep()
        self._try_recorded_starts("filter", None, settings, seed)

    def measure_tolerance(self, subject: Subject, policy: Feedback, runs: int, lifetimes: float, seed: int) -> None:
        """The section shows the longest measurement. Its plants are not the declared one, so it is no evidence."""
        self.monitor.stage("tolerance")
        section, (alpha, look_ahead) = self.evidence.section(subject), best_tuning(self.report)
        found = measure_tolerance(self.model.trained, policy, alpha, max(2, runs), lifetimes, seed, look_ahead)
        kept = found, section.tolerance or found
        section.tolerance = max(kept, key=lambda tolerance: tolerance.runs * tolerance.duration)
        self._keep()

    def _try_recorded_starts(
        self, subject: Subject, policy: Feedback | None, settings: AuditSettings, seed: int
    ) -> None:
        if (runs := tightest_runs(self.model, policy, settings, seed)) is not None:
            self.add(Finding(subject, "recorded starts", len(runs.unsafe), int(runs.unsafe.sum())))

    def _keep(self) -> None:
        if self.model.system.compile_obstacle == MISCOMPILED:
            self.report.kept_in_torch = MISCOMPILED
        self.keep()

    def _saved(self, subject: Subject, example: Counterexample | None) -> str | None:
        if example is None:
            return None
        name = "counterexample_shielded.json" if subject == "shielded" else "counterexample.json"
        example.save(self.folder / name, self.model.system)
        return name
