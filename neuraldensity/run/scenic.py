"""The evidence for a problem with a scene."""

from neuraldensity.base.settings import AuditSettings
from neuraldensity.evidence.scenes import audit_in_scenes
from neuraldensity.models.scenic import SceneModel
from neuraldensity.run.checkup import Checkup
from neuraldensity.store.report import Finding


def examine_scenes(checkup: Checkup, model: SceneModel, settings: AuditSettings, seed: int) -> None:
    """A proof that a run has contradicted stays withdrawn."""
    checkup.monitor.stage("audit")
    (audit, proof), report = audit_in_scenes(model, settings, seed), checkup.report
    if report.proof is None or report.is_proved:
        report.proof = proof
    checkup.evidence.add_audit("filter", audit)
    if trial := proof.trial:
        caveat = "" if report.is_proved else "Its loop is NOT PROVED."
        checkup.add(Finding("filter", "proved loop", trial.runs, trial.unsafe_runs, caveat))
