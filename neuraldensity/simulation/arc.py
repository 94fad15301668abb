"""The path within one step of the integrator, and the least clearance along it."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from neuraldensity.compiled.special import only_where, repeated
from neuraldensity.definition.system import System, least

ZOOMS = 10
"""Each halves the stretch of a step that is searched."""


class Arc(NamedTuple):
    """A cubic, in powers of the share of the step."""

    start: Tensor
    linear: Tensor
    square: Tensor
    cube: Tensor

    @classmethod
    def of_rates(cls, start: Tensor, rates: list[Tensor], duration: float | Tensor) -> "Arc":
        """The one that the classical Runge-Kutta method's four rates give."""
        first, second, third, fourth = (duration * rate for rate in rates)
        middle = second + third
        return cls(start, first, middle - 1.5 * first - 0.5 * fourth, (first + fourth - middle) * (2 / 3))

    @classmethod
    def through_thirds(cls, start: Tensor, first: Tensor, second: Tensor, whole: Tensor) -> "Arc":
        """From the changes of state after a third, two thirds and all of the step."""
        linear, cube = 9 * first - 4.5 * second + whole, 13.5 * (first - second) + 4.5 * whole
        return cls(start, linear, whole - linear - cube, cube)

    def clearance(self, system: System, share: float | Tensor, *control: Tensor) -> Tensor:
        place = self.start + share * (self.linear + share * (self.square + share * self.cube))
        return system.clearance(system.confine(place), *control)

    def lowest_of_three(self, system: System) -> Tensor:
        """At the quarters. Of a dip that is a parabola they miss at most a sixteenth."""
        return torch.stack([self.clearance(system, share) for share in (0.25, 0.5, 0.75)]).amin(0)

    def lowest(self, system: System, end: Tensor) -> Tensor:
        """Each constraint's least clearance after the start. The step is searched wherever one changes by more than
        is left of it, since danger could then lie between the points that were seen."""
        begin, middle, finish = system.clearance(self.start), self.clearance(system, 0.5), system.clearance(end)
        seen = torch.minimum(middle, finish)
        with torch.no_grad():
            change = (middle - begin).abs() + (finish - middle).abs()
            suspect = (torch.minimum(begin, seen) < change) & (seen >= 0)
            (found,) = only_where(
                suspect.any(-1),
                lambda *rows: Arc(*rows[:4])._search(system, rows[4])[:1],
                [*(part.detach() for part in self), seen.detach()],
                [seen.detach()],
            )
        return seen + (found - seen.detach()).clamp(max=0)

    def _search(self, system: System, lowest: Tensor, zooms: int = ZOOMS) -> Sequence[Tensor]:
        """Closes in on the point at which the least of all clearances is least. Gives `lowest` with all that it saw,
        and the point's share of the step."""
        middle = torch.full_like(self.start[:, :1], 0.5)
        here = least(self.clearance(system, middle))[:, None]
        return repeated(partial(_zoom, system), [lowest, middle, middle / 2, here, *self], zooms)[:2]


def tightest_on_parabola(system: System, start: Tensor, slope: Tensor, change: Tensor) -> Tensor:
    """The clearances at the tightest point of a step that sets off along `slope`, with their gradients."""
    arc = Arc(start, slope, change - slope, torch.zeros_like(start))
    with torch.no_grad():
        _, share = Arc(*(part.detach() for part in arc))._search(system, system.clearance(start), ZOOMS // 2)
    return arc.clearance(system, share)


def _zoom(system: System, lowest: Tensor, middle: Tensor, reach: Tensor, here: Tensor, *arc: Tensor) -> list[Tensor]:
    for share in (middle - reach, middle + reach):
        clearance = Arc(*arc).clearance(system, share)
        lowest, there = torch.minimum(lowest, clearance), least(clearance)[:, None]
        middle, here = torch.where(there < here, share, middle), torch.minimum(there, here)
    return [lowest, middle, reach / 2, here, *arc]
