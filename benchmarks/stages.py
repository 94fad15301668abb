"""Train any problems with their defaults, one after another, and print where the time went.

    python benchmarks/stages.py [--into DIR] [--busy] PROBLEM ... [key=value ...]

A PROBLEM is a problem file or a built-in problem's name. Each key=value goes to every run. Times are of the whole
command, so run nothing else meanwhile. Runs that are already in DIR are reused.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

from neuraldensity.report.text import status_text
from neuraldensity.store.report import Report

TRAIN = Path(__file__).parents[1] / "scripts" / "train.py"
COLUMNS = {
    "game": ["game"],
    "margin": ["margin", "feasibility", "attack"],
    "control": ["control"],
    "surveys": ["survey", "stopping test"],
    "duals": ["disturbance", "value", "density", "multiplier"],
    "backup": ["backup", "proof"],
    "audit": ["audit", "safe set"],
    "filter": ["filter"],
    "comparison": ["comparison", "tolerance"],
}


def peak_memory(process: int) -> float:
    """In gigabytes, once it has ended. While it has copies they are sampled, and shared pages count once."""
    most = 0
    while not (ended := os.wait4(process, os.WNOHANG))[0]:
        with suppress(OSError, IndexError):
            if copies := Path(f"/proc/{process}/task/{process}/children").read_text().split():
                usages = (Path(f"/proc/{one}/smaps_rollup").read_text() for one in (process, *copies))
                most = max(most, sum(int(usage.split("Pss:")[1].split()[0]) for usage in usages))
        time.sleep(0.5)
    return max(most, ended[2].ru_maxrss) / 1e6


def train(folder: Path, overrides: list[str], one_thread: bool = False) -> dict:
    """The report, with the command's wall time and peak memory."""
    usage_file = folder / "usage.json"
    if not usage_file.exists():
        threads = {"OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"} if one_thread else {}
        started = time.monotonic()
        command = [sys.executable, TRAIN, *overrides, f"hydra.run.dir={folder}"]
        gigabytes = peak_memory(subprocess.Popen(command, stdout=sys.stderr, env=os.environ | threads).pid)
        if not (folder / "report.json").exists():
            raise SystemExit(f"Training in {folder} did not finish.")
        usage_file.write_text(json.dumps({"wall": time.monotonic() - started, "gigabytes": gigabytes}))
    return json.loads((folder / "report.json").read_text()) | json.loads(usage_file.read_text())


def model_of(argument: str):
    """Of RUN, or of RUN=PROBLEM_FILE."""
    from neuraldensity.cli.problems import problem_of_run
    from neuraldensity.run.evaluate import FinishedRun

    run, _, file = argument.partition("=")
    problem = problem_of_run({"name": "custom", "file": file or None, "class_name": None}, run)
    return FinishedRun.open(Path(run), problem).model


def row(name: str, report: dict) -> list[str]:
    seconds = Counter()
    for stage in report["stages"]:
        seconds[stage["name"].rpartition(": ")[2]] += stage["seconds"]
    parts = [sum(seconds[kind] for kind in kinds) for kinds in COLUMNS.values()]
    times = [f"{value:.0f}" for value in (report["wall"], *parts, report["wall"] - sum(parts))]
    return [
        f"`{name}`",
        status_text(Report.from_json(report)),
        *times,
        f"{report['gigabytes']:.1f} GB",
        *results(report),
    ]


def results(report: dict) -> list[str]:
    if "comparison" not in report:
        return ["–"] * 3
    ours, best = (report["comparison"].get(name) for name in ("trained", "cbf"))
    ratio = f"{ours['cost'] / best['cost']:.2f}" if best and best["cost"] else "–"
    return [f"{report['audit']['cost']:.3g}", ratio, f"{report['history'][-1]['duality_gap']:.1%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("arguments", nargs="+", metavar="PROBLEM or key=value")
    parser.add_argument("--into", type=Path, default=Path("outputs/stages"))
    parser.add_argument("--busy", action="store_true", help="keep one other process busy meanwhile")
    options = parser.parse_intermixed_args()
    overrides = [argument for argument in options.arguments if "=" in argument]
    heads = ["problem", "status", "seconds", *COLUMNS, "rest", "memory", "cost", "cost / best CBF", "duality gap"]
    print("| " + " | ".join(heads) + " |\n" + "|---" * len(heads) + "|", flush=True)
    with ExitStack() as running:
        if options.busy:
            running.callback(running.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
        for problem in (Path(argument) for argument in options.arguments if "=" not in argument):
            choice = f"problem.file={problem}" if problem.suffix == ".py" else f"problem={problem}"
            label = "_".join([problem.name, *overrides, *["busy"] * options.busy]).replace("=", "-")
            report = train(options.into / label, [choice, *overrides])
            print("| " + " | ".join(row(problem.name, report)) + " |", flush=True)


if __name__ == "__main__":
    main()
