"""The commands, as users run them."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import zipfile

import pytest
from conftest import ROOT, run_script, script
from hydra import compose, initialize_config_dir
from launch import Launched

from neuraldensity import GridSettings, InputError, NeuralSettings
from neuraldensity.cli import config
from neuraldensity.cli.problems import build_problem

OPTIONS = [
    f"{path.parent.name}={path.stem}"
    for group in ("problem", "solver", "trainer", "experiment", "debug")
    for path in sorted((ROOT / "conf" / group).glob("*.yaml"))
]


@pytest.mark.parametrize("option", [option for option in OPTIONS if option != "problem=custom"])
def test_every_config_builds(option):
    config.register()
    with initialize_config_dir(str(config.directory()), version_base="1.3"):
        settings = config.typed(compose("train", [option]), config.TrainConfig)
    assert isinstance(settings.solver, GridSettings if option == "solver=grid" else NeuralSettings)
    assert (build_problem(settings.problem).ordinary is not None) == (option == "experiment=acc_comfort")


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        ("train", "solver.widht=8", "Did you mean width"),
        ("train", "+solver.widht=8", "solver.widht is not a setting"),
        ("train", "solver.width=-1", "width=-1 is impossible"),
        ("train", "solver.width=wide", "solver.width"),
        ("train", "solver.hjb_residual=weak", "integrated, pointwise"),
        ("train", "problem=car", "Choose from: acc"),
        ("train", "problem.gap=3", "problem.gap is not a setting"),
        ("train", "resume=somewhere seed=3", "keeps its own settings"),
        ("evaluate", "shield=true", "run is missing"),
        ("export", "run=somewhere format=pdf", "onnx or c"),
    ],
)
def test_a_config_error_is_one_line_and_does_not_wait_for_torch(command, arguments, message, tmp_path):
    program = [sys.executable, "-X", "importtime", ROOT / "scripts" / f"{command}.py", *arguments.split()]
    result = subprocess.run(program, capture_output=True, text=True, cwd=tmp_path)
    (line,) = [line for line in result.stderr.splitlines() if not line.startswith("import time")]
    assert result.returncode == 2 and message in line
    assert not re.search(r"\| +torch$", result.stderr, re.M)
    assert not list(tmp_path.glob("*/*"))


@pytest.mark.parametrize(
    ("source", "parameters", "message"),
    [
        ("x = (", {}, "SyntaxError"),
        ("\nimport no_such_module", {}, "mine.py:2: No module"),
        ("x = 1", {}, "no subclass"),
        ("from neuraldensity import Problem\nclass A(Problem): ...\nclass B(Problem): ...", {}, "problem.class_name="),
        ((ROOT / "examples" / "cart.py").read_text(), {"darg": 1}, "no parameter 'darg'. It has: drag, door"),
        ((ROOT / "examples" / "cart.py").read_text(), {"drag": "high"}, "Give a number"),
    ],
    ids=range(6),
)
def test_a_bad_problem_file_is_explained(source, parameters, message, tmp_path):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(InputError, match=message):
        build_problem({"name": "custom", "file": tmp_path / "mine.py", "class_name": None, **parameters})


def test_the_tutorial_from_file_to_deployment(tmp_path, seed):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "own-problem.md").read_text(), re.S)
    assert blocks[0] == (ROOT / "examples" / "cart.py").read_text()
    (tmp_path / "cart.py").write_text(blocks[0])
    quick = "solver.effort=0.25 solver.rounds=3 solver.width=32 solver.population=512"
    quick += f" seed={seed} audit.runs=300 audit.comparison_runs=4"
    trained = run_script(
        "train",
        "problem=custom",
        "problem.file=cart.py",
        "problem.drag=0.2",
        "hydra.run.dir=outputs/cart",
        *quick.split(),
        cwd=tmp_path,
        in_full=True,
    )
    assert trained.returncode == 0, trained.stdout + trained.stderr
    assert "evaluate.py run=outputs/cart problem.file=cart.py" in trained.stdout and "GPU" not in trained.stderr

    refused = run_script("export", "run=outputs/cart", cwd=tmp_path)
    assert refused.returncode == 2 and "problem.file=" in refused.stderr
    for command, *arguments in (
        ("evaluate", "audit.runs=300", "audit.comparison_runs=4", "generations=2", "gradient_steps=2"),
        ("validate", "solver.node_budget=20000"),
        ("export", "format=fmu", "name=cart"),
        ("export", "format=onnx", "name=cart"),
        ("export", "format=c", "filter=true", "name=cart"),
    ):
        result = run_script(command, "run=outputs/cart", "problem.file=cart.py", *arguments, cwd=tmp_path)
        assert result.returncode == 0, result.stdout + result.stderr
    (tmp_path / "use.py").write_text(f"import sys; sys.path.append('.')\n{blocks[1]}")
    assert float(Launched(["use.py"], tmp_path).finish().stdout.strip("[]\n")) < -1

    folder, examples = tmp_path / "outputs" / "cart", ROOT / "examples"
    for kind in ("fmu", "onnx"):
        example = runpy.run_path(examples / f"{kind}_in_the_loop.py")
        assert 3.8 < example["farthest_position"](folder / f"cart.{kind}", 0.2) < 4
    subprocess.run(["cc", "-I.", "-DDRAG=0.2f", examples / "firmware.c", "cart.c", "-lm"], cwd=folder, check=True)
    assert 0 < float(subprocess.run([folder / "a.out"], check=True, capture_output=True).stdout.split()[0]) < 0.2


def test_an_unsafe_run_exits_with_a_counterexample_that_replays(smoke, tmp_path):
    folder = shutil.copytree(smoke.directory, tmp_path / "my run (1)")
    found = run_script("evaluate", f"run={folder}", "audit.runs=30", "audit.lifetimes=2", "audit.comparison_runs=2")
    assert found.returncode == 1 and "broke it by" in found.stdout
    replayed = run_script("evaluate", f"run={folder}", f"replay={folder / 'counterexample.json'}")
    assert replayed.returncode == 1 and ": unsafe, smallest clearance -" in replayed.stdout


def test_unsafe_runs_of_an_export_go_into_the_evidence(smoke, tmp_path):
    folder = shutil.copytree(smoke.directory, tmp_path / "run")
    result = run_script("export", f"run={folder}", "format=c")
    last = json.loads((folder / "report.json").read_text())["evidence"][-1]
    assert last["source"] == "export" and f"unsafe in {last['unsafe_runs']} of {last['runs']}" in result.stdout


def test_the_shipped_trace_is_replayed_and_recorded(smoke, tmp_path):
    folder = shutil.copytree(smoke.directory, tmp_path / "run")
    result = run_script("evaluate", f"run={folder}", f"trace={ROOT / 'examples' / 'stop_and_go.csv'}", in_full=True)
    (trace,) = json.loads((folder / "report.json").read_text())["traces"].values()
    assert "121 rows over 120 s" in result.stdout and "stop_and_go.csv" in (folder / "report.html").read_text()
    assert trace["controllers"]["cbf"]["smallest_clearance"] > 0 > trace["controllers"]["legacy"]["smallest_clearance"]


def test_a_parallel_sweep_keeps_its_good_jobs(tmp_path):
    sweep = "--multirun hydra/launcher=joblib hydra.launcher.n_jobs=2"
    sweep += " problem=double_integrator solver=grid solver.node_budget=3000 problem.period=0.1"
    command = script(
        "train",
        *sweep.split(),
        "solver.multiplier_step=0,-1,1",
        "solver.max_rounds=9",
        "audit.runs=60",
        "audit.comparison_runs=2",
        f"hydra.sweep.dir={tmp_path}",
    )
    result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert result.returncode == 1 and "impossible" in result.stderr
    assert re.findall(r"^\S+\d  (\w+)", result.stdout, re.M) == ["unsafe", "failed", "safe"]


def test_a_wheel_trains_outside_the_checkout_and_without_a_compiler(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    program = "import neuraldensity.cli.main as cli, os; assert os.getcwd() in cli.__file__;"
    program += "from neuraldensity.simulation import settling; settling.LONGEST = 1;"  # or minutes of runs in torch
    program += "import thrift; thrift.leave_out_extras(); cli.main()"
    job = "train problem=double_integrator problem.period=0.1 debug=smoke audit.lifetimes=1"
    result = subprocess.run(
        [sys.executable, "-c", program, *job.split()],
        cwd=tmp_path / "site",
        env=os.environ | {"PATH": str(tmp_path), "CC": "", "PYTHONPATH": str(ROOT / "tests")},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 1 and "neuraldensity evaluate run=outputs/" in result.stdout, result.stderr
    assert "lack of a working C compiler" in result.stderr
    assert len(list(tmp_path.glob("site/outputs/*/report.html"))) == 1
