"""What older formats hold, as today's. No other code knows of them. docs/architecture.md has the table."""

from typing import Any

import numpy as np
import torch

from neuraldensity.definition.imperfections import GAIN

Stored = dict[str, Any]
BLIND = 1e-9
"""The sight of networks that saw nothing beyond the domain."""
SEEING = "policy", "value", "danger", "density", "multiplier"
"""The networks that see how near each saturating axis is to its ends."""
FILTER_VARIANTS = "is_gradual", "spares_each_run", "recovers"


class _NumberType:
    def __init__(self, code: str, *options: bool) -> None:
        self.code = next(known for known in ("f8", "f4", "i8", "i4") if known == code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.order = ">" if state[1] == ">" else "<"


def _number(kind: _NumberType, data: bytes) -> float:
    return np.frombuffer(data, kind.order + kind.code).item()


NUMPY_STAND_INS: list[Any] = [(_NumberType, "numpy.dtype"), (_number, "numpy._core.multiarray.scalar")]
"""Version 1 could hold NumPy numbers. These read them as Python's, without letting a file call NumPy."""


def converted(contents: Stored) -> Stored:
    """A controller, a checkpoint, or the same parts of a pickle."""
    problem, model, reshaped = _problem(contents["problem"]), _filter(contents["model"]), set[str]()
    if "shape" in model and "sight" not in model["shape"]:
        model, reshaped = _networks(model, problem["outline"]["states"][0].count("saturating"))
    found = contents | {"problem": problem, "model": model}
    if "optimizers" in contents.get("training", {}):
        found["training"] = _training(contents["training"], reshaped)
    return found


def _problem(problem: Stored) -> Stored:
    """Before version 7, training saw each uncertain range through its ends."""
    names = problem.get("imperfections", {}).get("uncertain", {})
    return {"box": {"extremes": [[0.0, 1.0] for name in names if name != GAIN], "tightest": []}} | problem


def _filter(model: Stored) -> Stored:
    """Versions 2 to 6 say which of the filter's rules they have. All get today's, and none has a planner."""
    filtering = {key: value for key, value in (model.get("filtering") or {}).items() if key not in FILTER_VARIANTS}
    return {"filters_legacy": False, "planner": None, "unproved": None} | model | {"filtering": filtering or None}


def _networks(model: Stored, faces: int) -> tuple[Stored, set[str]]:
    """Inputs and outputs that the networks lacked get zero weights, which keeps their answers. Also gives the names of
    those networks."""
    shape, weights, reshaped = dict(model["shape"]), dict(model["weights"]), set[str]()
    if not shape.pop("far_sighted", False):
        shape["sight"] = BLIND
        reshaped.add("backup")
        for name in (f"backup.layers.{shape['depth']}.{part}" for part in ("weight", "bias")):
            weights[name] = torch.cat([weights[name], torch.zeros_like(weights[name])])
    if not shape.pop("sees_faces", False) and faces:
        encoded = weights["margin.layers.0.weight"].shape[1]
        reshaped.update(SEEING)
        for name in (f"{network}.layers.0.weight" for network in SEEING):
            before, after = weights[name].tensor_split([encoded], 1)
            weights[name] = torch.cat([before, before.new_zeros(len(before), faces), after], 1)
    return model | {"shape": {"sight": 4.0} | shape, "weights": weights}, reshaped


def _training(training: Stored, reshaped: set[str]) -> Stored:
    """An optimiser whose networks have changed their shape starts afresh."""
    optimizers = {key: state for key, state in training["optimizers"].items() if reshaped.isdisjoint(key.split("+"))}
    progress = training["progress"]
    return training | {"optimizers": optimizers, "progress": _stages(**progress) if "pending" in progress else progress}


def _stages(pending: list[str], **stored: Any) -> Stored:
    """Version 1 listed the stages still to run, with the game as six equal parts."""
    later = ["margin", "feasibility", "control", "disturbance", "density", "multiplier"]
    parts = 1 if stored["round"] else 6
    done = [f"game {part}" for part in range(parts - pending.count("game"))]
    if "game" not in pending:
        done += later[: later.index(pending[0])] if pending else later
    return stored | {
        "done": done,
        "refit_margin": bool(stored["round"]) and "margin" in pending,
        "foresight": stored["caution"] ** 2,
        "game_settled": "game" not in pending,
        "finished": not pending,
    }


def converted_report(report: Stored) -> Stored:
    """Version 1 kept no list of evidence, and before version 7 a wrong safe set was left out of it."""
    evidence = list(report["evidence"] if "evidence" in report else _implied_evidence(report))
    safe_set = report.get("safe_set", {})
    if safe_set.get("wrong") and not any(found["source"] == "safe set" and found["unsafe_runs"] for found in evidence):
        evidence.append(_finding("filter", "safe set", safe_set["runs"], safe_set["wrong"]))
    return report | {"evidence": evidence} if evidence else report


def _implied_evidence(report: Stored) -> list[Stored]:
    found = []
    if report.get("audit") and report.get("history"):
        last = report["history"][-1]
        found.append(_finding("bare", "stress test", None, bool(last.get("unsafe_runs") or last.get("falsified"))))
    for subject, section in {"bare": report, "shielded": report.get("shielded", {})}.items():
        if audit := section.get("audit"):
            found.append(_finding(subject, "audit", audit["runs"], audit["unsafe_runs"]))
        if search := section.get("falsifier"):
            broken = _finding(subject, "falsifier", search["runs"], bool(search["found_by"]))
            found.append(broken | {"file": search.get("file")})
        if section.get("status") == "unsafe":
            found.append(_finding(subject, "earlier check", None, 1))
    if comparison := report.get("comparison"):
        found.append(_finding("bare", "comparison", comparison["runs"], comparison["trained"]["unsafe_runs"]))
    return found


def _finding(subject: str, source: str, runs: int | None, unsafe_runs: int) -> Stored:
    return {"subject": subject, "source": source, "runs": runs, "unsafe_runs": int(unsafe_runs)}
