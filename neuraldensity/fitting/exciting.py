"""Logs from a simulator, under random inputs."""

from contextlib import closing

import numpy as np
import torch

from neuraldensity.base.errors import InputError
from neuraldensity.definition.system import System
from neuraldensity.fitting.logs import SHORTEST, Stretch
from neuraldensity.simulators.simulator import Engine, Simulator

LIFETIMES, HOLD = 6, 1.0
"""The longest episode, and the longest that an input is held, in 1 / discount."""
FEWEST_EPISODES, BEYOND = 24, 0.1
"""An episode ends once a measurement is that share of its range outside it."""


def excited(simulator: Simulator, own: System, samples: int) -> list[Stretch]:
    longest = max(SHORTEST, min(round(LIFETIMES / own.discount / own.period), samples // FEWEST_EPISODES))
    stretches, count = list[Stretch](), 0
    with closing(simulator.engines(own, 1)[0]) as engine:
        for _ in range(samples):
            if len((stretch := _episode(simulator, engine, own, longest)).times) >= SHORTEST:
                stretches.append(stretch)
                if (count := count + len(stretch.times)) >= samples:
                    return stretches
    raise InputError(
        f"Nearly all of the simulator's episodes fail or leave the domain within {SHORTEST} periods. Check its start "
        "and the order of its measurements, or shorten the period."
    )


def _episode(simulator: Simulator, engine: Engine, own: System, longest: int) -> Stretch:
    """Each has its own pace and its own strength of inputs."""
    sample, inputs, measured = engine.begin(int(torch.randint(2**31, ()))), [], []
    chance = max(1, HOLD / own.discount / own.period) ** -(torch.rand(1) ** 2)
    changes = (torch.rand(longest) < chance).cumsum(0)
    controls = own.controls.snap(
        own.controls.from_unit(torch.empty(longest + 1, own.controls.size).uniform_(-1, 1) * (0.2 + torch.rand(1)))
    )
    low, width = own.sensors.low.exact.numpy(), own.sensors.width.exact.numpy()
    reach = np.where([axis.kind == "periodic" for axis in own.sensors.states], np.inf, 0.5 + BEYOND)
    for control in controls[changes].double().numpy():
        reading = simulator.read(sample, own)[0]
        if not (abs((reading - low) / width - 0.5) <= reach).all():
            break
        inputs.append(control)
        measured.append(reading)
        if sample.has_failed or sample.is_over:
            break
        sample = engine.advance(control)
    return Stretch(own.period * np.arange(len(inputs)), np.array(inputs), np.array(measured))
