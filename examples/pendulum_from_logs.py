"""A guard for MuJoCo's InvertedPendulum-v5, from its two positions alone and with no equations."""

import sys
from pathlib import Path

import gymnasium
import torch

from neuraldensity import Box, Imperfections, Problem, Simulator, State, evaluate_in, fit, solve


class Pendulum(Problem):
    states = (
        State("position", "m", -1, 1),
        State("angle", "rad", -0.25, 0.25),
        State("speed", "m/s", -2.5, 2.5),  # without dynamics, these two are the rates of those above
        State("turn rate", "rad/s", -4, 4),
    )
    controls = Box(-3, 3, names="motor")
    imperfections = Imperfections(measured=["position", "angle"])
    supply = Box([-0.1, -0.02, -0.1, -0.1], [0.1, 0.02, 0.1, 0.1])
    discount, period = 0.5, 0.04

    def clearance(self, state):
        shares = state[:, :2] / torch.tensor([0.9, 0.2])
        return torch.cat([1 - shares, 1 + shares], -1)


def simulator(source):
    return Simulator(source, measure=lambda observation: observation[:2])


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "outputs/pendulum")
    shaken = gymnasium.make("InvertedPendulum-v5", reset_noise_scale=0.15)
    print(model := fit(Pendulum(), simulator(shaken), directory=folder / "model"))
    print(solve(model.problem, directory=folder / "guard"))
    print(evaluate_in(simulator("InvertedPendulum-v5"), folder / "guard", problem=Pendulum(), episodes=100))
