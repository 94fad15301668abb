"""Evidence that a copy of the process takes while training goes on."""

import os
import signal
import subprocess
import sys
import time
import warnings

import pytest
from problems import QUICK_AUDIT, SMALL, Wall

import neuraldensity as nd
from neuraldensity.compiled import machine
from neuraldensity.definition.system import System
from neuraldensity.run import head_start
from neuraldensity.run.aside import Aside
from neuraldensity.run.head_start import HeadStart

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


def test_the_copy_works_on_things_as_they_were_and_gives_a_large_result_whole():
    numbers = list(range(100_000))
    aside = Aside(lambda: (time.sleep(0.05), os.getpid(), numbers)[1:])
    numbers.clear()
    process, found = aside.result()
    assert process != os.getpid() and found == list(range(100_000))


def test_the_copy_keeps_to_one_thread_until_it_is_waited_for(monkeypatch):
    monkeypatch.setattr(machine, "_lent_threads", [64])
    told, telling = os.pipe()

    def threads_once_they_are_more():
        os.write(telling, bytes([machine.available_threads()]))
        for _ in range(3000):
            time.sleep(0.01 * (machine.available_threads() == 1))
        return machine.available_threads()

    aside = Aside(threads_once_they_are_more)
    assert os.read(told, 1) == bytes([1]) and aside.result() == 64 == machine.available_threads()


@pytest.mark.parametrize(
    "trouble",
    [lambda: 1 / 0, lambda: warnings.warn("odd", stacklevel=1), lambda: os.kill(os.getpid(), signal.SIGKILL)],
    ids=["raises", "warns", "dies"],
)
def test_what_goes_wrong_in_the_copy_is_done_again_here(trouble, monkeypatch):
    monkeypatch.setattr(head_start, "can_fork", lambda: True)
    begun = HeadStart()
    begun.begin(System(Wall()), check=lambda: (trouble(), "there")[1])
    assert begun.result(System(Wall()), "check", lambda: "here") == "here"


def test_without_the_memory_for_a_copy_the_work_is_done_here(monkeypatch):
    def refuse():
        raise OSError("Cannot allocate memory")

    monkeypatch.setattr(os, "fork", refuse)
    assert Aside(lambda: "there").result() is None


def test_a_result_is_never_that_of_an_earlier_policy_or_of_code_that_was_found_wrong(monkeypatch):
    monkeypatch.setattr(head_start, "can_fork", lambda: True)
    begun = HeadStart()
    begun.begin(System(Wall()), audit=lambda: "first", comparison=lambda: "first")
    begun.begin(system := System(Wall()), audit=lambda: "second")
    assert [begun.result(system, "audit", lambda: "here") for _ in range(2)] == ["second", "here"]
    system.keep_in_torch("a difference")
    assert begun.result(system, "comparison", lambda: "here") == "here"


def test_the_copies_end_with_a_process_that_is_killed():
    program = """
import os, time
from neuraldensity.run.aside import Aside
copies = [Aside(lambda: time.sleep(600)) for _ in range(2)]
print("begun", flush=True)
os.kill(os.getpid(), 9)
"""
    # The copies hold its output open for as long as they live.
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120).stdout == b"begun\n"


def test_a_run_has_the_same_evidence_with_a_head_start(tmp_path, monkeypatch):
    reports, results, result = [], [], Aside.result
    monkeypatch.setattr(Aside, "result", lambda aside: results.append(result(aside)) or results[-1])
    for forks in (False, True):
        monkeypatch.setattr(head_start, "can_fork", lambda forks=forks: forks)
        report = nd.solve(Wall(), SMALL, directory=tmp_path / str(forks), audit=QUICK_AUDIT, quiet=True).report
        reports.append([report[key] for key in ("audit", "comparison", "filter", "evidence", "history")])
    assert len(results) >= 3 and None not in results
    assert reports[0] == reports[1]
