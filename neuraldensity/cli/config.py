"""The schemas behind conf/, and their conversion to the library's settings."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, DictConfig, OmegaConf

from neuraldensity.base.errors import InputError
from neuraldensity.base.settings import AuditSettings, FitSettings, GridSettings, NeuralSettings, TrainerSettings
from neuraldensity.definition.imperfections import Imperfections

if TYPE_CHECKING:
    from neuraldensity.traces.rows import Layout

Config = TypeVar("Config")


@dataclass
class ImperfectionsConfig:
    """Each replaces what the problem declares."""

    delay: float | None = None
    lag: Any = None
    rate_limit: Any = None
    sensor_error: Any = None
    uncertain: dict[str, Any] = field(default_factory=dict)
    measured: Any = None

    def __post_init__(self) -> None:
        Imperfections().overridden(vars(self))


@dataclass
class TrainConfig:
    problem: Any = MISSING
    imperfections: ImperfectionsConfig = field(default_factory=ImperfectionsConfig)
    solver: Any = MISSING
    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    audit: AuditSettings = field(default_factory=AuditSettings)
    seed: int = 0
    resume: str | None = None
    init_from: str | None = None
    model: str | None = None


@dataclass
class CheckConfig:
    problem: Any = MISSING
    imperfections: ImperfectionsConfig = field(default_factory=ImperfectionsConfig)
    model: str | None = None
    solver: Any = None
    """An experiment may set it."""


@dataclass
class TableConfig:
    trace_column: Any = None
    trace_time: str | None = None
    trace_time_unit: str | None = None
    trace_rate: float | None = None
    trace_rows: Any = None
    trace_sheet: str | None = None

    def layout(self) -> "Layout":
        from neuraldensity.traces.rows import Layout

        return Layout(self.trace_time_unit, self.trace_rate, listed(self.trace_rows), self.trace_sheet)


@dataclass
class FitConfig(TableConfig, FitSettings):
    problem: Any = MISSING
    imperfections: ImperfectionsConfig = field(default_factory=ImperfectionsConfig)
    logs: Any = None
    simulator: str | None = None
    test: Any = None
    test_column: Any = None
    seed: int = 0


@dataclass
class RunConfig:
    run: str = MISSING
    problem: Any = MISSING


@dataclass
class EvaluateConfig(TableConfig, RunConfig):
    shield: bool = False
    seed: int = 1000
    imperfections: ImperfectionsConfig = field(default_factory=ImperfectionsConfig)
    audit: AuditSettings = field(default_factory=AuditSettings)
    generations: int = 15
    gradient_steps: int = 12
    attack_runs: int | None = None
    replay: str | None = None
    trace: str | None = None
    trace_unit: str | None = None
    trace_trust: bool = False
    trace_limits: str = "hold"
    alpha: float | None = None
    simulator: str | None = None
    episodes: int = 100
    periods: int = 1000

    def __post_init__(self) -> None:
        if self.trace_limits not in ("hold", "ignore"):
            raise InputError(f"trace_limits={self.trace_limits} is not known. Choose hold or ignore.")
        if min(self.generations, self.gradient_steps, self.attack_runs or 0) < 0 or not (
            self.alpha is None or self.alpha > 0
        ):
            raise InputError(
                "generations, gradient_steps and attack_runs must not be negative, and alpha must be positive."
            )
        options = [entry for entry in fields(self) if entry.name.startswith("trace_") or entry.name == "alpha"]
        if self.trace is None and any(getattr(self, entry.name) != entry.default for entry in options):
            raise InputError("alpha= and the trace_ options apply to a recording. Add trace=FILE.")
        if sum(map(bool, (self.trace, self.replay, self.simulator))) > 1:
            raise InputError("trace= and replay= are separate jobs, and so is simulator=. Give one of them.")


@dataclass
class ValidateConfig(RunConfig):
    solver: GridSettings = field(default_factory=GridSettings)


@dataclass
class ExportConfig(RunConfig):
    format: str = "onnx"
    shield: bool = False
    filter: bool = False
    name: str = "controller"
    opset: int | None = None
    output: str | None = None
    field: bool = False

    def __post_init__(self) -> None:
        if self.field and self.format != "fmu":
            raise InputError("field= applies to format=fmu; C always has those calls. Leave it out.")
        if self.format not in ("onnx", "c", "fmu"):
            raise InputError(f"format={self.format} is not known. Choose onnx or c, or fmu for a simulator.")
        if self.opset is not None and self.format != "onnx":
            raise InputError("opset= applies to format=onnx. Leave it out.")


@dataclass
class RosConfig(RunConfig):
    params: str | None = None
    shield: bool = True


def register() -> None:
    store = ConfigStore.instance()
    for name, schema in {
        "check": CheckConfig,
        "fit": FitConfig,
        "train": TrainConfig,
        "evaluate": EvaluateConfig,
        "validate": ValidateConfig,
        "export": ExportConfig,
        "ros": RosConfig,
    }.items():
        store.store(name=f"{name}_schema", node=schema)
    store.store(group="schema", name="neural", node=NeuralSettings)
    store.store(group="schema", name="grid", node=GridSettings)


def directory() -> Path:
    """conf/ of the checkout, or its copy in an installed wheel."""
    package = Path(__file__).parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def listed(given: object) -> list[str]:
    return [] if given is None else [str(item) for item in (given if isinstance(given, list) else [given])]


def typed(config: DictConfig, kind: type[Config]) -> Config:
    _refuse_added_keys(config, "")
    result = OmegaConf.to_object(config)
    assert isinstance(result, kind)
    return result


def _refuse_added_keys(node: DictConfig, prefix: str) -> None:
    """Hydra's `+key=value` gets past a schema, and would be silently ignored."""
    schema = OmegaConf.get_type(node)
    if schema is None or schema is dict:
        return
    known = [entry.name for entry in fields(schema)]
    for key, value in node.items_ex(resolve=False):
        if key not in known:
            raise InputError(f"{prefix}{key!s} is not a setting. Choose from: {', '.join(known)}.")
        if isinstance(value, DictConfig):
            _refuse_added_keys(value, f"{prefix}{key!s}.")
