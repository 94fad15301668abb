"""Uncertain parameters: the object that is audited is the user's own, over the whole of each range."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
import torch
from problems import Hoist

import neuraldensity as nd
from neuraldensity.base.files import write_json
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.evidence.counterexample import Counterexample
from neuraldensity.plant.layer import declaring, designed, memory_of
from neuraldensity.plant.parameters import Parameters
from neuraldensity.plant.truth import Plant
from neuraldensity.run.check import checked_system

ONE = torch.ones(1, 1)


def uncertain(problem, **ranges):
    return declaring(problem, nd.Imperfections(uncertain=ranges))


def plant_of(problem, **ranges):
    memory = memory_of(design := designed(System(uncertain(problem, **ranges))))
    return Plant(memory, design, [memory.hardware])


class Ceiling(Hoist):
    def __init__(self, drag=0.1, ceiling=4.0):
        self.drag, self.limit, self.twice = drag, ceiling, 2 * drag

    @cached_property
    def thrice(self):
        return 3 * self.drag

    def dynamics(self, state, control, disturbance):
        return control - (self.twice + self.thrice) * state

    def clearance(self, state):
        return self.limit - state[:, 0]


def moved_later():
    problem = Ceiling()
    problem.limit = 2.0
    return problem


def with_a_closure():
    problem = Ceiling()
    problem.clearance = lambda state: 20 * problem.drag - 4 - state[:, 0]
    return problem


@pytest.mark.parametrize("problem", [Ceiling(ceiling=2.0), moved_later(), with_a_closure()])
def test_another_value_changes_what_derives_from_it_and_nothing_else(problem):
    heavy = Parameters(System(problem), {"drag": (0.1, 0.3)}).at([1.0])
    assert heavy.dynamics(ONE, ONE, ONE[:, :0]).item() == pytest.approx(1 - 5 * 0.3)
    assert heavy.clearance(ONE).item() == pytest.approx(1)
    assert problem.drag == 0.1


def test_an_attribute_that_is_both_derived_and_changed_is_refused():
    problem = Ceiling()
    problem.twice = 0.7
    with pytest.raises(nd.InputError, match="`twice`"):
        designed(System(uncertain(problem, drag=(0.1, 0.3))))


@dataclass
class Tilted(Hoist):
    tilt: float = 0.0

    def dynamics(self, state, control, disturbance):
        return control * math.cos(self.tilt)


def test_a_parameter_whose_ends_act_alike_is_trained_for_its_whole_effect():
    design = designed(System(uncertain(Tilted(), tilt=(-0.5, 0.5))))
    shares = torch.linspace(-1, 1, 41)[:, None]
    rates = design.dynamics(ONE.expand(41, 1), ONE.expand(41, 1), shares)
    assert rates.min() == pytest.approx(math.cos(0.5), abs=1e-4) and 1 <= rates.max() < 1.02


@dataclass
class Resonance(Hoist):
    frequency: float = 1.5
    as_number: bool = False

    def dynamics(self, state, control, disturbance):
        frequency = float(self.frequency) if self.as_number else self.frequency
        return control + 2 * 0.5 ** (((frequency - 1.3) / 0.02) ** 2)


@pytest.mark.parametrize("as_number", [False, True])
def test_the_audited_plants_meet_a_narrow_resonance(as_number):
    plant = plant_of(Resonance(as_number=as_number), frequency=(1, 2))
    with seeded("plants"):
        points = plant.parts(plant.supply.sample(2000)).point
    zeros = torch.zeros(2000, 1)
    rates = plant.cases[0].parameters.dynamics(zeros, zeros, zeros[:, :0], points)
    assert rates.max() == pytest.approx(2, rel=0.02) and (points == 0).any() and (points == 1).any()


@dataclass
class Swing(Hoist):
    angle: float = 0.0

    def clearance(self, state):
        return 4 - 3 * math.exp(-(((self.angle - 0.3) / 0.05) ** 2)) - state[:, 0]


def test_the_clearance_is_the_least_anywhere_in_the_range():
    assert plant_of(Swing(), angle=(0, 1)).cases[0].parameters.clearance(0 * ONE).item() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("start", "ranges"), [(4.5, {}), (1.5, {"angle": (0, 1)})])
def test_a_recorded_supply_is_checked_whole(start, ranges):
    problem = Swing()
    problem.supply = np.where(np.arange(300_000)[:, None] == 7, start, 0.5)
    with pytest.raises(nd.InputError, match=f"starts in danger at height = {start}"):
        checked_system(uncertain(problem, **ranges))


def test_a_counterexample_that_numbers_its_parameters_replays_at_the_same_ones(tmp_path):
    plant = plant_of(Ceiling(), drag=(0.1, 0.3))
    row = plant.parts(plant.supply.sample(1))
    numbered = torch.cat(row._replace(point=2 * ONE), -1)[0]  # the middle, and then the corners
    write_json(path := tmp_path / "old.json", {"start": numbered.tolist(), "disturbances": [[]]})
    assert plant.parts((example := Counterexample.load(path, plant)).start).point == 1
    example.save(path, plant)
    assert Counterexample.load(path, plant).start.equal(example.start)
