"""What a run says about its time."""

import io
import re

import pytest
from matplotlib.figure import Figure
from problems import QUICK_AUDIT, TINY, Wall
from rich.console import Console

import neuraldensity as nd
from neuraldensity.report import plots
from neuraldensity.run import display
from neuraldensity.run.timetable import USUAL_SECONDS, Timetable


def test_without_a_terminal_each_stage_is_one_line_with_the_time_that_the_report_has(tmp_path, capsys):
    report = nd.solve(Wall(), TINY, directory=tmp_path, audit=QUICK_AUDIT).report
    lines = re.findall(r"^(.+?) +(\d+\.\d) s$", capsys.readouterr().err, re.M)
    names = [stage["name"] for stage in report["stages"]]
    assert [name for name, _ in lines] == names and len(set(names)) == len(names)
    assert {"game", "margin", "round 1: control", "round 1: stopping test", "audit", "report"} <= set(names)
    seconds = [stage["seconds"] for stage in report["stages"]]
    assert [float(shown) for _, shown in lines[:-1]] == pytest.approx(seconds[:-1], abs=0.06)
    assert sum(seconds) <= report["seconds"] + 0.1


def test_the_time_left_follows_the_pace_of_the_run():
    now = [0.0]
    timetable = Timetable(clock=lambda: now[0])
    timetable.begin("game")
    timetable.ahead = ["margin", "control", "control"]
    assert timetable.seconds_left(0) is None
    now[0] += USUAL_SECONDS["game"]  # for half of it, so at half the usual pace
    usual = USUAL_SECONDS["game"] / 2 + USUAL_SECONDS["margin"] + 2 * USUAL_SECONDS["control"]
    assert timetable.seconds_left(0.5) == pytest.approx(2 * usual)

    timetable.begin("round 1: control")
    now[0] += 100
    timetable.begin("round 2: control")
    timetable.ahead, now[0] = ["control"], now[0] + 30
    assert timetable.seconds_left(0.25) == pytest.approx(90 + 100)


def test_a_terminal_shows_the_time_left(tmp_path, monkeypatch):
    screen, timetable = io.StringIO(), Timetable([{"name": "game", "seconds": 100.0}])
    monkeypatch.setattr(display, "Console", lambda **_: Console(file=screen, force_terminal=True, width=120))
    with display.display(tmp_path, quiet=False, first_step=1, timetable=timetable) as shown:
        shown.stage("margin")
        shown.plan(["game"])
        shown._progress.refresh()
    assert re.search(r"margin .*about 0:0\d:\d\d left", screen.getvalue())


def test_a_log_axis_between_two_powers_of_ten_has_labels():
    axes = (figure := Figure()).subplots()
    axes.set(yscale="log", ylim=(1.5, 7))
    plots.png(figure)
    assert [label.get_text() for label in axes.get_yticklabels() if 1.5 <= label.get_position()[1] <= 7] == ["2", "5"]
