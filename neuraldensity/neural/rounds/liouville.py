"""Residuals of the stationary Liouville equation ∇·(ρF) = φ - κρ."""

import torch
from torch import Tensor

from neuraldensity.models.networks import FACE_RESOLUTION, NeuralModel
from neuraldensity.neural.rounds.hjb import value_and_slope

TEST_FUNCTIONS = 32


def closed_loop(model: NeuralModel, states: Tensor) -> Tensor:
    system = model.system
    return system.stopped(states, system.dynamics(states, model.policy(states), model.disturbance(states)))


def pointwise_residual(model: NeuralModel, states: Tensor) -> Tensor:
    """∇ρ·F + (κ + ∇·F)ρ - φ, relative to the mean supply over the domain."""
    system = model.system
    with torch.enable_grad():
        moved = states.detach().requires_grad_()
        rate = closed_loop(model, moved) + 0 * moved
        slopes = (
            torch.autograd.grad(rate[:, axis].sum(), moved, retain_graph=True)[0][:, axis]
            for axis in range(system.size)
        )
        divergence = torch.stack(list(slopes)).sum(0)
    volume = float(system.width.exact.prod())
    density, slope = value_and_slope(lambda state: (model.density(state) * (volume / system.mass)).float(), states)
    supply = (system.supply.density(states.double()) * volume).float()
    return ((slope * rate.detach()).sum(-1) + divergence * density) / system.discount + density - supply


def inflow(model: NeuralModel, states: Tensor) -> Tensor:
    """The flux entering through a random face near each state. The residual alone would allow any amount."""
    system = model.system
    axis = torch.randint(system.size, (len(states), 1), device=states.device)
    outward = torch.zeros_like(states).scatter(1, axis, torch.randint_like(axis, 2).to(states) * 2 - 1)
    outward[:, system.periodic] = 0
    on_face = torch.where(outward != 0, system.domain.extreme(outward), states)
    speed = (-outward * closed_loop(model, on_face) / system.width.like(states)).sum(-1).relu()
    return model.log_relative_density(on_face).exp() * speed / system.discount


@torch.no_grad()
def weak_residual(model: NeuralModel, points: Tensor, mass: Tensor) -> float:
    """The rms of ⟨φ,ψ⟩ + ⟨ρ, F·∇ψ - κψ⟩ over ∫φ, on random plane waves ψ that training never saw.

    `mass` is the share of the network's density that each of `points` stands for.
    """
    system = model.system
    waves = points.new_empty(system.size, TEST_FUNCTIONS).normal_(std=3 / system.size**0.5)
    waves[system.periodic] = 2 * torch.pi * (waves[system.periodic] / 3).round()
    waves = waves / system.width.like(points)[:, None]
    phase = points.new_empty(TEST_FUNCTIONS).uniform_(0, 2 * torch.pi)
    born = (system.supply.sample(len(points), points.device) @ waves + phase).sin().mean(0)
    # The density is blurred off the faces on which mass has stopped. Put it back, or it would seem to move.
    cube = system.to_cube(points)
    on_face = torch.minimum(cube, 1 - cube) < 4 * FACE_RESOLUTION
    points = torch.where(on_face, system.domain.extreme(cube - 0.5), points)
    angle = points @ waves + phase
    moved = mass @ (closed_loop(model, points) @ waves * angle.cos() / system.discount - angle.sin())
    return (born + moved).square().mean().sqrt().item()
