"""The search for a plan's feedback."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from plans import planned

import neuraldensity as nd
from neuraldensity.control.proved import safeguard_of
from neuraldensity.neural.backup.trial import Trial
from neuraldensity.problems import DoubleIntegrator
from neuraldensity.proof.native import ACCEPTED, ENDLESS
from neuraldensity.proof.safeguard import Judged, Safeguard


def with_margins(margins):
    """A safeguard that accepts every start, which is the number of its margin. It lists those that it was asked."""
    asked = []

    def judge(starts):
        asked.extend(rows := starts[:, 0].astype(int))
        return Judged(np.full(len(rows), ACCEPTED), 0 * rows, 0 * rows, margins[rows, None])

    return SimpleNamespace(judge=judge, asked=asked)


@pytest.mark.parametrize(("factor", "wins", "judged"), [(1.2, True, 64), (1.0, False, 16), (0.8, False, 16)])
def test_a_challenger_is_judged_in_full_only_while_it_may_win(factor, wins, judged):
    starts, margins = torch.arange(64.0)[:, None], np.linspace(0.01, 0.05, 64)
    trial, challenger = Trial(np.ones(1), starts, starts), with_margins(factor * margins)
    found = trial.improvement(challenger, trial.scores(with_margins(margins)))
    assert (found is not None, len(challenger.asked)) == (wins, judged)
    assert not wins or np.array_equal(found, trial.scores(challenger))


def test_a_challenger_that_wins_one_refused_start_and_no_other_is_found():
    starts, margins = torch.arange(64.0)[:, None], np.full(64, 0.01)
    trial = Trial(np.ones(1), starts, starts)
    for start in range(4):
        to_beat = np.where(np.arange(64) == start, 0.5, trial.scores(with_margins(margins)))
        assert trial.improvement(with_margins(margins), to_beat) is not None


def test_feedback_is_eased_where_the_sensors_error_alone_would_use_up_the_inputs():
    usual = safeguard_of(planned(DoubleIntegrator, imperfections=nd.Imperfections(sensor_error=(0.002, 0.002))))
    planner = replace(usual.planner, first_hold=1, hold=1, cost_to_go=np.diag([1e12, 1.0]))
    starts = usual.checker.declared.own.supply.sample(32)
    judged = Safeguard(usual.checker, planner, rests=usual.rests).judge(starts)
    assert not ((judged.verdict == ENDLESS) & (judged.steps <= 2)).any()
