"""MuJoCo's InvertedPendulum-v5 as a problem for the live filter. Run this file to train the filter, and to try it on
that simulator under random actions."""

import sys
from dataclasses import dataclass

import gymnasium
import numpy as np
import torch

from neuraldensity import Box, Controller, Imperfections, Problem, State, solve
from neuraldensity.adapters.gymnasium import SafetyFilter

RAIL, TILT = 1.0, 0.2


@dataclass
class InvertedPendulum(Problem):
    """A uniform rod on a cart. The simulator's bodies are capsules, so the masses and the length are rough."""

    cart_mass: float = 10.5
    pole_mass: float = 5.0
    half_length: float = 0.31

    states = (
        State("position", "m", -1.1, 1.1),
        State("angle", "rad", -0.25, 0.25),
        State("speed", "m/s", -2.5, 2.5),
        State("turn rate", "rad/s", -3, 3),
    )
    controls = Box(-3, 3, names="motor")
    disturbances = Box(-0.1, 0.1, names="torque", unit="N m")  # the pole leans a little on its hinge
    imperfections = Imperfections(uncertain={"cart_mass": (10, 11), "half_length": (0.3, 0.33)})
    supply = Box([-0.1, -0.02, -0.1, -0.1], [0.1, 0.02, 0.1, 0.1])
    discount, period = 0.5, 0.04

    def dynamics(self, state, control, disturbance):
        _, angle, speed, rate = state.unbind(-1)
        moment, mass = self.pole_mass * self.half_length, self.cart_mass + self.pole_mass
        inertia, coupling = 4 / 3 * moment * self.half_length, moment * angle.cos()
        force = 100 * control[:, 0] - speed + moment * rate**2 * angle.sin()
        torque = 9.81 * moment * angle.sin() - rate + disturbance[:, 0]
        accelerations = torch.stack([inertia * force - coupling * torque, mass * torque - coupling * force], -1)
        return torch.cat([state[:, 2:], accelerations / (mass * inertia - coupling**2)[:, None]], -1)

    def clearance(self, state):
        return torch.cat(
            [1 - state[:, :2] / state.new_tensor([RAIL, TILT]), 1 + state[:, :2] / state.new_tensor([RAIL, TILT])], -1
        )


def failures(controller: Controller, episodes: int, steps: int = 1000) -> int:
    """Episodes of random actions in which the pole fell or the cart met the end of the rail."""
    env, failed = SafetyFilter(gymnasium.make("InvertedPendulum-v5", max_episode_steps=steps), controller), 0
    for episode in range(episodes):
        env.reset(seed=episode)
        env.action_space.seed(episode)
        is_lost = is_over = False
        while not (is_lost or is_over):
            observation, _, fell, is_over, _ = env.step(env.action_space.sample())
            is_lost = fell or np.abs(observation[0]) >= RAIL
        failed += is_lost
    return failed


if __name__ == "__main__":
    print(solution := solve(InvertedPendulum(), directory=sys.argv[1] if sys.argv[1:] else None))
    print(f"{failures(solution.controller, 100)} of 100 episodes in MuJoCo failed")
