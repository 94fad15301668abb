"""Which states the policy and the value are trained on."""

import math
from dataclasses import replace

import pytest
import torch
from problems import TINY, Decay, Wall

from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.neural.rounds.control import CONTROL, ControlStage, round_pool
from neuraldensity.neural.rounds.survey import survey
from neuraldensity.neural.solver import NeuralSolver


def test_some_rollouts_start_where_the_last_ones_ended(seed):
    work = NeuralSolver(System(Decay()), replace(TINY, batch_size=60), seed).work
    with seeded(seed):
        work.rounds.points = survey(work, thorough=False).points
        stage = ControlStage(work)
        stage.pool[:] = 0.9
        stage.losses()
        starts = stage._starts(1).flatten().tolist()
    end, count = 0.9 * math.exp(-stage.priced.steps * stage.priced.step), round(60 * CONTROL.continued)
    assert count and sorted(starts) == pytest.approx([end] * count + [0.9] * (60 - count), rel=1e-3)


@pytest.mark.parametrize(("failed_in", "is_kept"), [(1, True), (0, False)], ids=["policy", "legacy"])
def test_a_failure_of_the_policy_is_still_trained_on_rounds_later(failed_in, is_kept, seed):
    work = NeuralSolver(System(Wall()), replace(TINY, effort=1.0, rounds=6), seed).work
    spot = torch.tensor([[-0.9, 1.9]])
    with seeded(seed):
        work.rounds.points = survey(work, thorough=False).points | {"counterexamples": spot}
        for work.position.round in (failed_in + 1, failed_in + 2):
            work.rounds.points = survey(work, thorough=False).points
        pool = round_pool(work, 4096)
    assert (((pool - spot).norm(dim=-1) < 0.05).float().mean() > 0.02) == is_kept
