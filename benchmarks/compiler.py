"""One training step's rollout by our compiler, by torch.compile and in plain torch: python benchmarks/compiler.py

Cruise control under its policy and its adversary, 256 runs of 22 steps, forward and backward, on one thread.
torch.compile needs a C++ compiler.
"""

import time

import numpy as np
import torch

from neuraldensity.compiled.stepper import Stepper
from neuraldensity.definition.system import System
from neuraldensity.models.networks import NeuralModel, Shape
from neuraldensity.problems import CruiseControl
from neuraldensity.simulation.integrator import step

RUNS, STEPS = 256, 22


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    model = NeuralModel(system := System(CruiseControl()), Shape(64, 3, [40.0], 1.0, 1.0))
    policy, starts = model.networks["policy"].requires_grad_(), system.supply.sample(RUNS)
    torch.nn.init.normal_(policy.layers[-1].weight, std=0.01)

    def advance(state):
        return [step(system, state, model.solved_control(state), model.adversary(state), 0.25)]

    advance(starts)  # fills the caches of constants
    steppers = {
        "plain torch": Stepper(advance, compile=False),
        "torch.compile": Stepper(torch.compile(advance), compile=False),
        "neuraldensity": Stepper(advance),
    }
    for name, stepper in steppers.items():
        times = []
        for _ in range(30):
            started = time.perf_counter()
            (gradient,) = torch.autograd.grad(stepper([starts], [], STEPS)[0][0].mean(), policy.layers[-1].bias)
            times.append(time.perf_counter() - started)
        print(f"{name}: first {times[0]:.2f} s, then {1e3 * np.median(times):.1f} ms; gradient {gradient.item():.4f}")


if __name__ == "__main__":
    main()
