"""A python-control plant and its LQR gain as a problem. Run this file to train it and to close the loop there."""

import sys

import control as ct
import numpy as np

from neuraldensity import Box, Controller, solve
from neuraldensity.adapters.control import LinearProblem, as_iosystem

A, B = [[0, 1], [0, -0.1]], [[0, 0], [1, 1]]
SIGNALS = ["position", "speed"]


class LinearCart(LinearProblem):
    plant = ct.ss(A, B, np.eye(2), 0, states=SIGNALS, outputs=SIGNALS, inputs=["drive", "slope"])
    gain = ct.lqr(A, [[0], [1]], np.diag([1, 0]), 1)[0]
    domain = Box([-4, -2], [1, 3], unit=["m", "m/s"])
    limits = {"position": (None, 0.3), "speed": (None, 1.2)}
    controls, disturbances = Box(-2, 2), Box(-0.5, 0.5)
    supply = Box([-3, 0], [-1, 1])
    discount, period = 0.5, 0.05


def closed_loop(controller: Controller) -> ct.TimeResponseData:
    """Ten seconds on the steepest slope."""
    parts = [LinearCart.plant.sample(LinearCart.period), as_iosystem(controller)]
    loop = ct.interconnect(parts, inputs="slope", outputs=SIGNALS)
    return ct.input_output_response(loop, np.arange(200) * LinearCart.period, 0.5, [-3, 1])


if __name__ == "__main__":
    print(solution := solve(LinearCart(), directory=sys.argv[1] if sys.argv[1:] else None))
    print("largest position and speed:", closed_loop(solution.controller).outputs.max(1))
