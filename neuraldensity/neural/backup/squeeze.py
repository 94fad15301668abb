"""The last resort where the pushes take nearly all of the inputs: a search over equilibria and weights together."""

from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import differential_evolution

from neuraldensity.neural.backup.rests import Home
from neuraldensity.proof.native import Checker

HOPELESS = 10.0
"""A home with a higher rough price is not worth the search."""
REACH, POWERS = 0.7, (-2.0, 6.0)
"""The ranges of the moves, in half-widths, and of the weights' logarithms."""
DETAIL = 8
"""With so little to spare, what the merging of arms adds would decide."""
POPULATION, GENERATIONS = 5, 50


def squeezed(home: Home, hold: int) -> Home | None:
    calm, size = home.calm, home.calm.size
    if not home.rough_price(hold) < HOPELESS:
        return None
    # A rest that holds without shared errors has feedback to spare for the way there.
    home = replace(home, checker=Checker(calm.declared, True, DETAIL, may_share=False))
    counted = np.r_[~calm.declared.is_free, np.ones(len(calm.radius) - size, bool)]
    _, values, directions = np.linalg.svd(
        (calm.slopes(home.point) * calm.radius / calm.radius[:size, None])[:, counted]
    )
    along = (
        np.eye(len(counted))[counted].T @ directions[(values > 1e-6 * values.max()).sum() :].T * calm.radius[:, None]
    )

    def moved(choice: np.ndarray) -> Home | None:
        points = calm.equilibria((home.point + along @ choice[len(counted) - 1 :])[None], turns=5)
        return (
            replace(home, point=points[0], weights=10 ** np.r_[choice[: len(counted) - 1], 0]) if len(points) else None
        )

    def price(choice: np.ndarray) -> float:
        if (found := moved(choice)) is None or found.weights is None:
            return 1e5
        return min(1e5, max(found.shares(found.point[None], hold, found.weights, turns=6)))

    ranges = [POWERS] * (len(counted) - 1) + [(-REACH, REACH)] * along.shape[1]
    random = np.random.default_rng(int(torch.randint(2**31, ())))
    best = differential_evolution(price, ranges, popsize=POPULATION, maxiter=GENERATIONS, polish=False, seed=random)
    home = replace(home, checker=Checker(calm.declared, True, DETAIL))
    return moved(best.x) if best.fun < 1 else None
