"""The model's error, as the disturbance of its rates and the errors of its sensors that explain a log.

For any such pair of signals within a bound, the log is a run of the model with that bound declared. The smallest in the
sense of least squares is found by Gauss and Newton's method.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import stdtrit
from torch import Tensor

from neuraldensity.fitting.family import Family, Slopes
from neuraldensity.fitting.logs import Logs
from neuraldensity.fitting.shooting import Guess
from neuraldensity.simulation.integrator import displacement

BALANCES = 10.0 ** np.arange(-3, 1.1, 0.5)
"""Of a sensor's error in half-widths, to a rate's in usual rates."""
TURNS = 6
FEWEST_EVENTS = 4


class Explanation(NamedTuple):
    """Each is (samples, ...)."""

    states: Tensor
    rate_errors: Tensor
    sensor_errors: Tensor

    @property
    def sizes(self) -> Tensor:
        return torch.cat([self.rate_errors, self.sensor_errors], -1).abs().nan_to_num(torch.inf, torch.inf)


class Explainer:
    def __init__(self, family: Family, logs: Logs, guess: Guess) -> None:
        self.family, self.logs, self._guess, self._member = family, logs, guess, family.member(guess.unknowns)
        self._reach = family.system.sensors.width.exact / 2

    def explained(self, balance: float, turns: int = TURNS) -> Explanation:
        states, sizes = self._guess.states, torch.cat([self._reach.new_ones(self._member.size), balance * self._reach])
        found = self._turned(states, torch.zeros_like(states), sizes.expand(len(states), -1))
        for _ in range(turns - 1):
            found = self._turned(found[0].states, found[1], sizes.expand(len(states), -1))
        return found[0]

    def within(self, limits: Tensor, start: Explanation) -> Explanation:
        """Least squares may exceed the `limits` where other errors would not. So those that do are made ever dearer."""
        units = torch.cat([self.family.rates, torch.ones_like(self._reach)])
        best, errors, sizes = start, start.rate_errors, (limits / units).expand(len(start.states), -1)
        for _ in range(2 * TURNS):
            if covered(best, limits).all():
                break
            sizes = sizes * (0.9 * limits / start.sizes).nan_to_num(1).clamp(0.5, 1)
            start, errors = self._turned(start.states, errors, sizes)
            best = max(best, start, key=lambda found: int(covered(found, limits).sum()))
        return best

    def _turned(self, states: Tensor, errors: Tensor, sizes: Tensor) -> tuple[Explanation, Tensor]:
        """`sizes` are those expected of each error. What is left of the model's equations counts as error too, in the
        explanation and not in the errors beside it."""
        family, logs, member = self.family, self.logs, self._member
        slopes = family.slopes(self._guess.unknowns, states, logs.inputs, logs.intervals, errors, learns=False)
        moves, errors = self._step(
            slopes, states, errors, *(sizes / sizes[:, : member.size].max()).split([member.size, len(self._reach)], -1)
        )
        states = member.confine(states + moves)
        left = self._defects(states, errors) / logs.intervals.clamp(min=1e-30)
        misses = displacement(member.sensors, member.sensors.read(states), logs.measured)
        return Explanation(
            states, errors + left * torch.isin(torch.arange(member.size), torch.tensor(family.erring)), misses
        ), errors

    def least_harmful(self, coverage: float) -> float:
        """The balance at which the two bounds take least from a prediction over the time in which the logs change."""
        family, logs = self.family, self.logs
        slopes = family.slopes(self._guess.unknowns, self._guess.states, logs.inputs, logs.intervals, learns=False)
        moved, pushed, read = (
            part[logs.goes_on].mean(0) for part in (slopes.by_state, slopes.by_error, slopes.read_by_state)
        )
        steps = min(max(2, round(1 / (family.pace * logs.interval))), 1000)
        effects = sum((read @ moved.matrix_power(age) @ pushed).abs() for age in range(steps)) / family.rates

        def harm(balance: float) -> float:
            rates, sensors = bound(self.explained(balance, 2), logs, coverage).double().split([len(moved), len(read)])
            return float(((2 * sensors + effects @ rates) / self._reach).sum().nan_to_num(torch.inf))

        return float(min(BALANCES, key=harm))

    def _defects(self, states: Tensor, errors: Tensor) -> Tensor:
        logs, member = self.logs, self._member
        after = self.family.moved(member, states, logs.inputs, logs.intervals, errors)
        return torch.where(logs.goes_on[:, None], displacement(member, after, states.roll(-1, 0)), 0)

    def _step(
        self, slopes: Slopes, states: Tensor, errors: Tensor, pushes: Tensor, noises: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The states' moves and the new errors. The errors are eliminated, which leaves one sparse system."""
        family, logs, member, size = self.family, self.logs, self._member, self._member.size
        pushed = (slopes.by_error * pushes[:, None])[..., family.erring] * logs.goes_on[:, None, None]
        owed = (
            self._defects(states, errors) / family.radius
            + (slopes.by_error @ (errors / family.rates)[..., None])[..., 0]
        )
        read = slopes.read_by_state / noises[..., None]
        misses = displacement(member.sensors, member.sensors.read(states), logs.measured) / noises
        ahead = sparse.kron(sparse.diags(logs.goes_on[:-1].double().numpy(), 1), sparse.eye(size))
        moving = _blocks(slopes.by_state * logs.goes_on[:, None, None]) - ahead
        # A state at a stop answers no error, and one that nothing tells of stays where it is.
        slack = _blocks(pushed @ pushed.mT + 1e-6 * pushed.square().mean() * torch.eye(size))
        system = sparse.bmat([[_blocks(read.mT @ read + 1e-3 * torch.eye(size)), moving.T], [moving, -slack]], "csc")
        given = torch.cat([(read.mT @ misses[..., None]).flatten(), owed.flatten()]).nan_to_num(0, 0, 0)
        moves, prices = torch.tensor(spsolve(system, given.numpy())).view(2, -1, size)
        found = torch.zeros_like(moves)
        found[:, family.erring] = -(pushed.mT @ prices[..., None])[..., 0]
        return (moves * family.radius).float(), (found * pushes * family.rates).float()


def _blocks(matrices: Tensor) -> sparse.bsr_matrix:
    count = len(matrices)
    return sparse.bsr_matrix((matrices.numpy(), np.arange(count), np.arange(count + 1)))


def bound(explanation: Explanation, logs: Logs, coverage: float) -> Tensor:
    """On the rates' errors and then the sensors': the largest of three.

    The first two are quantiles of the held-out samples and of the fitted ones, which may hold an event that the others
    do not. The third is Student's interval for a new sample. Errors last, so a short log holds only a few independent
    ones, and the next would often exceed them all."""
    sizes, held_out = explanation.sizes, torch.cat(explanation[1:], -1)[logs.is_held_out].nan_to_num(0, 0, 0).double()
    missed = (1 - coverage) / int(sizes.any(0).sum().clamp(min=1))
    seen = [
        sizes[rows].quantile(1 - missed, 0, interpolation="higher") for rows in (logs.is_held_out, ~logs.is_held_out)
    ]
    likeness = torch.fft.irfft(torch.fft.rfft(held_out, 2 * len(held_out), 0).abs() ** 2, dim=0)[: len(held_out)]
    likeness = (likeness / likeness[0]).nan_to_num(0)
    lasting = 2 * (likeness.square() * (likeness > 0).cumprod(0)).sum(0) - 1
    independent = (len(held_out) / lasting.clamp(min=1)).clamp(min=FEWEST_EVENTS)
    expected = torch.tensor(stdtrit(independent.numpy(), 1 - missed / 2)) * held_out.square().mean(0).sqrt()
    return torch.stack([*seen, expected.float()]).amax(0)


def covered(explanation: Explanation, limits: Tensor) -> Tensor:
    return (explanation.sizes <= limits).all(-1)
