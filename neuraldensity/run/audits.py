"""An audit that fails goes back into training, and a fresh one judges the result."""

import torch
from torch import Tensor

from neuraldensity.base.monitor import SILENT, Monitor
from neuraldensity.base.settings import AuditSettings
from neuraldensity.compiled.machine import lending_threads
from neuraldensity.control.restoring import on_cpu
from neuraldensity.evidence.audit import Audited, audit_with_example
from neuraldensity.evidence.deployed import deployed
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.run.head_start import HeadStart
from neuraldensity.store.report import Audit

SHARES = 0.9, 0.07, 0.03
"""Of the doubt that the confidence leaves, for each try. They add up to 1, so the bound holds whichever is the last."""
STRIDE = 1_000_003
"""Between the tries' seeds."""


class Audits:
    def __init__(self, solver: NeuralSolver, settings: AuditSettings, seed: int, head_start: HeadStart) -> None:
        self._solver, self._settings, self._seed, self._head_start = solver, settings, seed, head_start
        self.last: Audited | None = None
        """Of the final policy, on the first rank."""

    @property
    def failed(self) -> list[Audit]:
        return [Audit.from_json(audit) for audit in self._solver.work.rounds.failed_audits]

    def send_back(self, monitor: Monitor) -> bool:
        """Whether the solver has more to do."""
        solver = self._solver
        if not solver.may_learn_from_audits or not (lesson := solver.team.decide(lambda: self._lesson(monitor))):
            return False
        monitor.note(
            f"{lesson[0].unsafe_runs} of {lesson[0].runs} audit runs reached danger, and go back into training."
        )
        solver.reopen(lesson[0].to_json(), lesson[1])
        return True

    def take(self, monitor: Monitor = SILENT) -> Audited:
        """The next try's."""
        model, tries = deployed(on_cpu(self._solver.model)), len(self.failed)
        seed = self._seed + STRIDE * tries
        return audit_with_example(model, model.policy, self._settings, seed, monitor, SHARES[tries])

    @lending_threads()
    @torch.no_grad()
    def _lesson(self, monitor: Monitor) -> tuple[Audit, Tensor] | None:
        solver, tries = self._solver, len(self.failed)
        model = deployed(on_cpu(solver.model))
        monitor.stage("audit")
        self.last = audit, example = self._head_start.result(model.system, "audit", lambda: self.take(monitor))
        is_final = tries + 1 == len(SHARES) or solver.work.is_out_of_rounds or solver.budget.is_spent()
        if example is None or is_final:
            return None
        return audit, model.belief(example.replay(model.system, model.policy).states[:, 0])
