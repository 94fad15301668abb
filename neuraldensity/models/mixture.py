"""A Gaussian mixture on the unit cube. The density network learns a correction to one, and is integrated against it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

ITERATIONS = 20
MOST_MEMBERS = 8192
CHUNK = 2048


@dataclass(frozen=True)
class Mixture:
    """`uniform_share` of the mass is spread evenly. `factors` are the Cholesky factors of the covariances."""

    weights: Tensor
    means: Tensor
    factors: Tensor
    uniform_share: float

    @classmethod
    def uniform(cls, size: int) -> "Mixture":
        return cls(torch.ones(1).double(), torch.zeros(1, size).double(), torch.eye(size).double()[None], 1.0)

    @classmethod
    def fit(cls, members: Tensor, components: int, resolution: float, iterations: int = ITERATIONS) -> "Mixture":
        """By EM, with no component narrower than `resolution`. Wide copies and a uniform part cover the tails."""
        members = members[:MOST_MEMBERS].double()
        eye = torch.eye(members.shape[1]).to(members)
        means = members[:components]
        spread = torch.linalg.cholesky(members.T.cov().view_as(eye) / 100 + resolution**2 * eye)
        fitted = cls(torch.ones_like(means[:, 0]), means, spread.expand(len(means), -1, -1), 0.0)
        for _ in range(iterations):
            share = fitted._log_parts(members).softmax(0) + 1e-12
            totals = share.sum(1)
            means = share @ members / totals[:, None]
            offsets = members.T.contiguous() - means[..., None]
            covariance = (share[:, None] * offsets) @ offsets.mT / totals[:, None, None]
            fitted = cls(totals / totals.sum(), means, torch.linalg.cholesky(covariance + resolution**2 * eye), 0.0)
        weights = torch.cat([0.8 * fitted.weights, 0.2 * fitted.weights])
        # A little blur irons out the ripples between components. Volume grows with the power of the dimension.
        factors = torch.cat([(1 + growth / len(eye)) * fitted.factors for growth in (0.4, 3)])
        return cls(weights.cpu(), means.repeat(2, 1).cpu(), factors.cpu(), 0.02)

    def _log_parts(self, points: Tensor) -> Tensor:
        weights, means, factors = (part.to(points) for part in (self.weights, self.means, self.factors))
        whitened = torch.linalg.inv(factors) @ (points.T.contiguous() - means[..., None])  # the long axis last
        height = weights.log() - factors.diagonal(0, 1, 2).log().sum(1) - points.shape[1] / 2 * math.log(2 * math.pi)
        return height[:, None] - whitened.square().sum(1) / 2

    def log_density(self, points: Tensor) -> Tensor:
        if self.uniform_share == 1:
            return torch.zeros_like(points[:, 0])
        gaussians = torch.cat([self._log_parts(chunk.double()).logsumexp(0) for chunk in points.split(CHUNK)])
        even = gaussians.new_tensor(self.uniform_share).log()
        return torch.logaddexp(gaussians + math.log(1 - self.uniform_share), even).to(points)

    def sample(self, count: int) -> Tensor:
        """Those of `count` draws that fall in the unit cube, in no random order."""
        sizes = torch.multinomial(self.weights, count, replacement=True).bincount(minlength=len(self.weights))
        parts = zip(self.means, self.factors, sizes.tolist(), strict=True)
        points = torch.cat(
            [mean + mean.new_empty(size, len(mean)).normal_() @ factor.T for mean, factor, size in parts]
        ).float()
        points = torch.where(torch.rand_like(points[:, :1]) < self.uniform_share, torch.rand_like(points), points)
        return points[((points >= 0) & (points <= 1)).all(-1)]
