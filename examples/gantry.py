"""A camera on cables, which a joystick flies among pillars in a draught. Its map is known only at run time.

python scripts/train.py problem.file=examples/gantry.py
"""

import torch

from neuraldensity import Box, Map, Problem, Scene, State


class Gantry(Problem):
    states = (State("x", "m", -6, 6), State("y", "m", -6, 6), State("vx", "m/s", -1, 1), State("vy", "m/s", -1, 1))
    controls = Box([-1, -1], [1, 1], names=["ax", "ay"], unit="m/s²")
    disturbances = Box([-0.05, -0.05], [0.05, 0.05], names=["draught_x", "draught_y"], unit="m/s²")
    supply = Box([-5, -5, -0.1, -0.1], [5, 5, 0.1, 0.1])
    scene = Scene(("x", "y"), pillars=Map(sight=1.0))
    discount, period = 0.5, 0.1

    def dynamics(self, state, control, disturbance):
        return torch.cat([state[:, 2:], control + disturbance - state[:, 2:]], -1)

    def clearance(self, state, pillars):
        return pillars - 0.3

    def driver(self, state, target):
        return 3 * (target - state[:, :2]) - 1.5 * state[:, 2:]
