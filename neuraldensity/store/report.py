"""All that report.json holds. Defaults stand for what older reports did not record."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from neuraldensity.store.record import Record, optional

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
    "proved loop",
    "simulator",
]


@dataclass
class Finding(Record):
    subject: Subject
    source: Source
    runs: int | None
    """None where the check does not say."""
    unsafe_runs: int
    caveat: str = ""
    """What a safe verdict must add."""
    file: str | None = None
    """A counterexample, in the run's folder."""


@dataclass(kw_only=True)
class Outcomes(Record):
    """Of some closed-loop runs."""

    runs: int
    unsafe_runs: int
    smallest_clearance: float
    closest_start: list[float] = field(default_factory=list)
    closest_start_by_name: dict[str, float] = optional(dict)
    cost: float = math.nan
    longest_run: float = 0
    unsettled_runs: int = 0


@dataclass(kw_only=True)
class Audit(Outcomes):
    """Of independent runs, which give a bound."""

    duration: float
    """As planned."""
    danger_due: float | None = None
    distribution: str
    kinds: dict[str, Outcomes]
    violation_bound: float
    violation_bound_per_hour: float | None = None
    confidence: float
    acted_share: float | None = optional()
    """Of the steps, for the live filter."""

    @property
    def time_limit(self) -> float | None:
        """The time for which the result holds, if some runs were still on their way when they were ended."""
        return self.longest_run if self.unsettled_runs else None


@dataclass(kw_only=True)
class SafeSetAudit(Record):
    domain_share: float
    supply_share: float
    runs: int = 0
    wrong: int = 0
    smallest_clearance: float | None = optional()
    closest_start: list[float] = optional(list)
    closest_start_by_name: dict[str, float] = optional(dict)
    longest_run: float | None = optional()


@dataclass(kw_only=True)
class Proof(Record):
    """About the loop of `controller.start()`. Each start's plan is proved; the shares of starts are sampled."""

    status: Literal["proved", "not proved"]
    reason: str | None = optional()
    starts: int | None = optional()
    """Of the supply, and as many of the domain."""
    supply_share: float | None = optional()
    domain_share: float | None = optional()
    settling: float | None = optional()
    """Where states are estimated: the time that the backup had, undisturbed, before the shares were taken."""
    premise: str | None = optional()
    """What it rests on, besides the problem as it was written."""
    ending: str | None = optional()
    allowance: dict[str, float] = optional(dict)
    """What is added to each state's declared sensor error."""
    trial: Outcomes | None = optional()
    """Closed-loop runs under hostile commands, which try the proof's assumptions."""


@dataclass(kw_only=True)
class Falsification(Record):
    runs: int
    smallest_clearance: float
    found_by: str | None
    file: str | None = None


@dataclass(kw_only=True)
class Course(Record):
    """Samples of one run."""

    times: list[float]
    states: list[list[float]]
    controls: list[list[float]]
    clearance: list[float]
    effort: list[list[float]] = optional(list)
    """The intervention and the jerk."""


@dataclass(kw_only=True)
class Contender(Record):
    """One controller of a comparison. The first three are the CBF's alone."""

    alpha: float | None = optional()
    look_ahead: int | None = optional()
    infeasible_share: float | None = optional()
    cost: float
    unsafe_runs: int
    example_cost: float
    costs: list[float] = optional(list)
    example: Course | None = optional()


@dataclass(kw_only=True)
class Comparison(Record):
    runs: int
    disturbance: str
    example_start: list[float]
    example_start_by_name: dict[str, float] = optional(dict)
    weights: list[float] = optional(list)
    """Of the starts in each mean cost, if they were not drawn evenly."""
    trained: Contender
    legacy: Contender | None = optional()
    cbf: Contender | None = optional()
    cbf_barrier: str | None = optional()
    cbf_sweep: list[Contender] = optional(list)


@dataclass(kw_only=True)
class Borne(Record):
    """Of one kind of imperfection."""

    unsafe_runs: list[int]
    """At level 0 and at each other."""
    tolerated: float | None
    """The last level before the first of those."""


@dataclass(kw_only=True)
class Tolerance(Record):
    runs: int
    duration: float
    alpha: float | None
    look_ahead: int = 1
    levels: dict[str, list[float]]
    controllers: dict[str, dict[str, Borne]]


@dataclass(kw_only=True)
class Replayed(Record):
    """One controller under a recording."""

    unsafe: bool
    smallest_clearance: float
    closest_state: list[float] = optional(list)
    closest_state_by_name: dict[str, float] = optional(dict)
    intervention: float
    jerk: float = math.nan
    path: Course


@dataclass(kw_only=True)
class Replay(Record):
    columns: list[str]
    rows: int
    duration: float
    largest: float
    largest_drop: float
    exceeds_limits: list[str]
    held_to_limits: bool
    alpha: float
    look_ahead: int = 1
    notes: list[str]
    controllers: dict[str, Replayed]


@dataclass(kw_only=True)
class WhatIf(Record):
    plant: str
    shield: bool
    audit: Audit


@dataclass(kw_only=True)
class Simulated(Record):
    """Episodes in someone else's simulator."""

    simulator: str
    episodes: int
    periods: int
    failures: int
    implausible: int
    """The episodes in which the loop saw that the plant is not the declared one."""
    smallest_clearance: float
    files: list[str]
    """The failures' logs, in the run's folder."""


@dataclass(kw_only=True)
class Span(Record):
    name: str
    unit: str
    low: float
    high: float
    kind: str | None = optional()


@dataclass(kw_only=True)
class Extent(Record):
    """Of a set of inputs or of starts."""

    shape: str
    axes: list[Span]
    source: str | None = optional()


@dataclass(kw_only=True)
class Constraints(Record):
    count: int
    unit: str
    source: str | None


@dataclass(kw_only=True)
class Assumptions(Record):
    states: list[Span]
    controls: Extent
    period: float
    constraints: Constraints
    supply: Extent
    disturbance: Extent
    imperfections: dict[str, Any]
    uncertain_parameters: str | None = optional()
    scene: str | None = optional()
    model: str | None = optional()


@dataclass(kw_only=True)
class Verdict(Record):
    """About the bare policy, the shielded one, or the live filter."""

    status: str | None = optional()
    message: str | None = optional()
    audit: Audit | None = optional()
    falsifier: Falsification | None = optional()
    tolerance: Tolerance | None = optional()


@dataclass(kw_only=True)
class Report(Verdict):
    """Its own verdict is the bare policy's, or the filter's if there is nothing else."""

    problem: str = ""
    parameters: dict[str, Any] = field(default_factory=dict)
    imperfections: str | None = None
    solver: str = ""
    seed: int = 0
    settings: dict[str, Any] = field(default_factory=dict)
    has_danger: bool = True
    filter_only: bool = False
    filters_legacy: bool = False
    provenance: dict[str, str] = optional(dict)
    assumptions: Assumptions | None = optional()
    history: list[dict[str, Any]] = field(default_factory=list)
    """Each round's figures, which differ from solver to solver."""
    evidence: list[Finding] = optional(list)
    failed_audits: list[Audit] = optional(list)
    """Of earlier policies of this run. Each failure went back into training."""
    shielded: Verdict | None = optional()
    filter: Verdict | None = optional()
    safe_set: SafeSetAudit | None = optional()
    proof: Proof | None = optional()
    comparison: Comparison | None = optional()
    traces: dict[str, Replay] = optional(dict)
    what_if: dict[str, WhatIf] = optional(dict)
    simulated: list[Simulated] = optional(list)
    kept_in_torch: str | None = optional()
    example_state: list[float] = optional(list)
    example_state_by_name: dict[str, float] = optional(dict)
    """Of an infeasible run."""
    stage: str | None = optional()
    """Of a run that diverged."""
    seconds: float | None = optional()
    stages: list[Any] = optional(list)

    @property
    def is_proved(self) -> bool:
        return self.proof is not None and self.proof.status == "proved"
