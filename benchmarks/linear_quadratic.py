"""The value and the density of a chain of masses against their closed forms.

    python benchmarks/linear_quadratic.py [MASSES [SEED]]

Each mass has two states and a force. The supply is normal, so the optimal density is a mixture of normals over ages.
"""

import sys
import tempfile
import time

import numpy as np
import torch
from scipy.linalg import expm, solve_continuous_are
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from neuraldensity import Box, Problem, Region, State, solve

SPREAD, POINTS, LIFETIMES, AGES = 0.5, 2000, 10, 1000


class Chain(Problem):
    discount, period = 1.0, 0.01

    def __init__(self, masses: int) -> None:
        self.states = [State(f"{kind} {at}", "", -3, 3) for kind in ("position", "speed") for at in range(masses)]
        self.controls = Box([-6] * masses, [6] * masses)
        self.supply = Region(Box([-0.9999] * 2 * masses, [0.9999] * 2 * masses), transform=self.normal)
        one = np.eye(masses)
        springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * one
        self.drift, self.push = np.block([[0 * one, one], [springs, -0.1 * one]]), np.r_[0 * one, one]

    def normal(self, uniform):
        return SPREAD * 2**0.5 * uniform.erfinv()

    def dynamics(self, state, control, disturbance):
        return state @ state.new_tensor(self.drift).T + control @ state.new_tensor(self.push).T

    def cost(self, state, control):
        return state.square().sum(-1) + control.square().sum(-1)


def main(masses: int = 10, seed: int = 0) -> None:
    chain, size, random = Chain(masses), 2 * masses, np.random.default_rng(0)
    shifted = chain.drift - chain.discount / 2 * np.eye(size)
    riccati = solve_continuous_are(shifted, chain.push, np.eye(size), np.eye(masses))
    closed = chain.drift - chain.push @ chain.push.T @ riccati
    step = LIFETIMES / chain.discount / AGES
    ages = step * (np.arange(AGES) + 0.5)
    roots, weights = np.array([SPREAD * expm(closed * age) for age in ages]), step * np.exp(-chain.discount * ages)

    started = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        solution = solve(chain, directory=folder, seed=seed, quiet=True)
    controller, last = solution.controller, solution.report["history"][-1]
    print(f"{size} states in {time.monotonic() - started:.0f} s; duality gap {last['duality_gap']:.1%}")
    optimum = SPREAD**2 * np.trace(riccati)
    for name in ("value_on_supply", "cost_on_density"):
        print(f"{name} / exact: {last[name] / optimum:.3f}")

    starts = SPREAD * random.standard_normal((POINTS, size))
    errors = controller.value(starts) / ((starts @ riccati) * starts).sum(-1) - 1
    print(f"V on the supply: rms error {np.sqrt(np.mean(errors**2)):.1%}")
    drawn = roots[random.choice(AGES, POINTS, p=weights / weights.sum())]
    members = np.einsum("nij,nj->ni", drawn, random.standard_normal((POINTS, size)))
    each = [multivariate_normal(cov=root @ root.T).logpdf(members) for root in roots]
    exact = logsumexp(each, 0, weights[:, None])
    errors = controller.density(torch.tensor(members)).log().numpy() - exact
    low, middle, high = np.quantile(errors, [0.25, 0.5, 0.75])
    print(f"log ρ on its own mass: median error {middle:.2f}, quartiles {low:.2f} and {high:.2f}")
    print(f"the exact log ρ has quartiles {np.quantile(exact, 0.25):.1f} and {np.quantile(exact, 0.75):.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
