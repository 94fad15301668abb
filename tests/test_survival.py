"""Resuming, warm starts and several processes."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from conftest import launch, run_script, script
from problems import QUICK_AUDIT, TINY, Wall

import neuraldensity as nd
from neuraldensity.run.folder import locked
from neuraldensity.store import runs as store

JOB = ["problem=double_integrator", "problem.period=0.1", "debug=smoke", "solver.effort=0.04", "solver.rounds=3"]


def weights(folder):
    return store.read(folder)["model"]["weights"]


def same(first, second):
    return all(torch.equal(first[name], second[name]) for name in first)


def stages_done(folder):
    path = folder / "checkpoint.pt"
    return store.read(path)["training"]["progress"]["stages_done"] if path.exists() else -1


def stop_after(stages, how, folder, *arguments):
    run, checkpoint, seen = launch("train", *arguments), folder / "checkpoint.pt", None
    while True:
        assert run.process.is_alive(), run.finish().stderr
        latest = checkpoint.exists() and checkpoint.stat().st_mtime_ns
        if latest != seen and stages_done(folder) >= stages:
            break
        seen = latest
        time.sleep(0.02)
    time.sleep(0.05)
    os.kill(run.process.pid, how)
    result = run.finish()
    return result.stderr, result.returncode


def test_a_run_that_is_killed_again_and_again_ends_as_if_it_never_was(tmp_path):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    run_script("train", *JOB, f"hydra.run.dir={whole}")

    assert stop_after(2, signal.SIGKILL, broken, *JOB, f"hydra.run.dir={broken}")[1] == -signal.SIGKILL
    (broken / ".checkpoint.pt.partial").write_bytes(b"what a kill in the middle of a write leaves")
    for stages, how in ((8, signal.SIGINT), (12, signal.SIGTERM)):
        message, code = stop_after(stages, how, broken, f"resume={broken}")
        assert code == 130 and f"resume={broken}" in message and "Traceback" not in message

    before = stages_done(broken)
    full = run_script("train", f"resume={broken}", largest_file=150_000)
    assert full.returncode == 2 and "free space" in full.stderr and stages_done(broken) == before < stages_done(whole)

    run_script("train", f"resume={broken}")
    reports = [json.loads((folder / "report.json").read_text()) | {"seconds": 0} for folder in (whole, broken)]
    for report in reports:
        report["stages"] = list(dict.fromkeys(stage["name"] for stage in report["stages"]))
    assert same(weights(whole), weights(broken)) and reports[0] == reports[1]


def test_an_interrupted_grid_run_ends_as_if_it_never_was(wall_grid, tmp_path, monkeypatch):
    def interrupt(self, figures, model, step):
        if figures["round"] == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr("neuraldensity.run.display.Display.round_done", interrupt)
        nd.solve(Wall(), nd.GridSettings(nodes=[121, 121]), directory=tmp_path, audit=QUICK_AUDIT, quiet=True)
    nd.resume(tmp_path, problem=Wall(), quiet=True)
    assert same(*(store.read(folder)["model"]["tables"] for folder in (tmp_path, wall_grid.directory)))


def test_a_new_run_never_overwrites_an_old_or_a_live_one(smoke, tmp_path):
    before = {path: path.read_bytes() for path in smoke.directory.glob("[!.]*.*")}
    with pytest.raises(nd.InputError, match="already holds a run"):
        nd.solve(Wall(), TINY, directory=smoke.directory)
    assert before == {path: path.read_bytes() for path in smoke.directory.glob("[!.]*.*")}
    with locked(tmp_path), pytest.raises(nd.InputError, match="Another process"):
        nd.solve(Wall(), TINY, directory=tmp_path)


def test_a_warm_start_learns_a_changed_problem_sooner(wall, tmp_path, seed):
    problem, brief = Wall(wind=0.22), replace(TINY, width=32, learning_rate=5e-4)
    states = torch.tensor([[0.0, 0.6], [0.3, 1.0], [0.5, 0.5]])
    errors = []
    for name, donor in {"cold": None, "warm": wall.directory}.items():
        solution = nd.solve(
            problem, brief, directory=tmp_path / name, init_from=donor, seed=seed, audit=QUICK_AUDIT, quiet=True
        )
        errors.append((solution.controller.margin(states) - problem.exact_margin(states)).abs().max())
    assert errors[1] < errors[0] / 4
    with pytest.raises(nd.InputError, match="same width"):
        nd.solve(problem, TINY, directory=tmp_path / "other", init_from=wall.directory)


TWO_RANKS = """
import os, sys, torch
import neuraldensity as nd
from neuraldensity.neural.stage import Stage
from problems import QUICK_AUDIT, SMALL, Wall
from thrift import leave_out_extras

leave_out_extras()
drawn, draw, team = [], Stage.draw, nd.TrainerSettings(devices=2)
Stage.draw = lambda *arguments: drawn.append(draw(*arguments)) or drawn[-1]
solution = nd.solve(Wall(), SMALL, directory=sys.argv[1], seed=int(sys.argv[2]), trainer=team, audit=QUICK_AUDIT)
outcome = {"model": solution.controller._model.contents(), "status": solution.status, "rows": drawn[0]}
torch.save(outcome, f"rank{os.environ['LOCAL_RANK']}.pt")
torch.distributed.barrier()
"""
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}


def test_two_ranks_see_different_points_and_end_with_one_safe_controller(tmp_path, seed):
    (tmp_path / "job.py").write_text(TWO_RANKS)
    environment = os.environ | LOOPBACK | {"PYTHONPATH": str(Path(__file__).parent)}
    subprocess.run([sys.executable, "job.py", "run", str(seed)], cwd=tmp_path, env=environment, check=True, timeout=600)
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1))
    assert first["status"] == second["status"] == "safe" and not torch.equal(first["rows"], second["rows"])
    assert same(first["model"]["weights"], second["model"]["weights"])
    assert first["model"]["multiplier_floor"] == second["model"]["multiplier_floor"] > 0
    assert len(list((tmp_path / "run" / "tensorboard").iterdir())) == 1


def test_the_ddp_command_writes_one_run_and_one_summary(tmp_path):
    result = subprocess.run(
        script("train", *JOB[:3], "trainer=ddp"),
        cwd=tmp_path,
        env=os.environ | LOOPBACK,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 1 and result.stdout.count("status ") == 1, result.stderr
    assert len(list(tmp_path.glob("outputs/*"))) == 1


def test_sigterm_in_the_middle_of_a_ddp_fit_ends_the_run(tmp_path):
    job = script("train", *JOB[:3], "trainer=ddp", "solver.game_steps=10000000", f"hydra.run.dir={tmp_path}")
    options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(job, env=os.environ | LOOPBACK, **options) as run:
        try:
            while not any(path.stat().st_size > 400 for path in tmp_path.glob("tensorboard/*")):
                assert run.poll() is None, run.stderr.read()
                time.sleep(0.2)
            run.terminate()
            message = run.communicate(timeout=120)[1]  # it returns once the other rank has closed the pipe too
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)
    assert run.returncode == 130 and f"resume={tmp_path}" in message
