"""What is allowed, and is usually a mistake."""

import torch

from neuraldensity.base.seeding import seeded
from neuraldensity.definition.imperfections import Imperfections
from neuraldensity.definition.system import System, input_names

UNLIKE_INPUTS = 10
"""The ratio of two inputs' ranges beyond which one of them is all but free."""


def doubts_about(system: System) -> list[str]:
    found = []
    if _looks_like_a_map(system):
        found.append(
            "dynamics returns nearly the state that it is given, as a next-state map would. It must return the rate "
            "of change: for a map, (next - state) / period."
        )
    if 0.9 <= system.discount < 1:
        rate = (1 - system.discount) / system.period
        found.append(
            f"discount={system.discount:g} looks like a factor for each step, but it is a rate in 1 / time. "
            f"That factor would be discount={rate:.3g}."
        )
    if not isinstance(system.problem.imperfections, Imperfections | None):
        found.append("`imperfections` is ignored, since it is not made by neuraldensity.Imperfections(...).")
    if callable(vars(type(system.problem)).get("measurement")) and "measurement" not in system.functions:
        found.append("`measurement` is ignored, since imperfections.measured does not name its columns.")
    for name in _unfelt_controls(system):
        found.append(
            f"No gradient flows from dynamics to {name}, so training cannot learn to use it. If it is on or off, or "
            "a gear, declare its values, as in controls = Choice([-1, 1])."
        )
    ranges = system.controls.radius.exact[system.controls.radius.exact > 0]
    if system.has_legacy and not system.has_cost and ranges.max() > UNLIKE_INPUTS * ranges.min():
        found.append(
            f"The inputs' ranges differ {float(ranges.max() / ranges.min()):.3g}-fold, and the default cost adds their "
            "squares, so overriding the small one is nearly free. Define cost(self, state, control) with weights."
        )
    return found


@torch.enable_grad()
def _unfelt_controls(system: System) -> list[str]:
    with seeded("doubts"):
        state, control, push = (part.sample(4096) for part in (system.domain, system.controls, system.disturbances))
        rate = system.dynamics(state, control.requires_grad_(), push)
        (slopes,) = torch.autograd.grad((rate * torch.randn_like(rate)).sum() + 0 * control.sum(), control)
    is_unfelt = ~slopes.any(0) & (system.controls.radius.exact > 0)
    return [name for name, unfelt in zip(input_names(system.controls, "control"), is_unfelt, strict=True) if unfelt]


@torch.no_grad()
def _looks_like_a_map(system: System) -> bool:
    with seeded("doubts"):
        state = system.domain.sample(256)
        rate = system.dynamics(state, system.controls.sample(256), system.disturbances.sample(256))
    departure = ((rate - state) / system.width.like(state)).abs().median(0).values
    return bool((departure < 0.1).all())
