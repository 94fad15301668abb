"""What released programs import, and what the layout promises."""

import ast
import importlib
import subprocess
import sys
from collections import Counter

from conftest import ROOT

RELEASED = [line.split() for line in (ROOT / "tests" / "stored" / "released_names.txt").read_text().splitlines()]


def test_every_released_module_function_and_class_still_imports():
    missing = []
    for path, *names in RELEASED:
        module = importlib.import_module(f"neuraldensity.{path}")
        missing += [f"{path}.{name}" for name in names if not hasattr(module, name)]
    assert missing == []
    assert importlib.import_module("neuraldensity.sets") is importlib.import_module("neuraldensity.definition.sets")


def test_no_two_classes_share_a_name():
    trees = [ast.parse(file.read_text()) for file in (ROOT / "neuraldensity").rglob("*.py")]
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_using_a_controller_needs_only_torch_numpy_and_scipy():
    code = f"""
import sys, numpy, torch, torch.utils._python_dispatch
before = set(sys.modules)
import neuraldensity
neuraldensity.load_controller({str(ROOT / "tests" / "stored" / "v6_neural")!r}, shield=True)([13, 13, 25])
print(*{{name.partition(".")[0] for name in set(sys.modules) - before}} - set(sys.stdlib_module_names))
"""
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    theirs = {"sympy", "mpmath", "cython_runtime"}  # which those bring along
    assert {name for name in found if name[0] != "_"} - theirs <= {"neuraldensity", "numpy", "scipy", "torch"}
