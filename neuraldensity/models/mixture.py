"""A Gaussian mixture on the unit cube. The density network learns a correction to one, and is integrated against it."""

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

ITERATIONS = 20
MOST_MEMBERS = 32768
"""In many states a component needs hundreds, or it fits them and misses the rest of the population."""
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
        spread = torch.linalg.cholesky(members.T.cov().view_as(eye) / 100 + resolution**2 * eye)
        means, products = members[:components], list(map(_products, members.split(CHUNK)))
        fitted = cls(torch.ones_like(means[:, 0]), means, spread.expand(len(means), -1, -1), 0.0)
        for _ in range(iterations):
            coefficients = fitted._coefficients()
            sums = reduce(torch.add, (((part @ coefficients).softmax(1) + 1e-12).T @ part for part in products))
            fitted = cls._of_sums(sums, resolution**2 * eye)
        weights = torch.cat([0.8 * fitted.weights, 0.2 * fitted.weights])
        # A little blur irons out the ripples between components. Volume grows with the power of the dimension.
        factors = torch.cat([(1 + growth / len(eye)) * fitted.factors for growth in (0.4, 3)])
        return cls(weights.cpu(), fitted.means.repeat(2, 1).cpu(), factors.cpu(), 0.02)

    @classmethod
    def _of_sums(cls, sums: Tensor, blur: Tensor) -> "Mixture":
        """From each component's sums of its members' `_products`."""
        rows, columns = _pairs(len(blur))
        moments = sums.new_zeros(len(sums), len(blur) + 1, len(blur) + 1)
        moments[:, rows, columns] = moments[:, columns, rows] = sums / sums[:, :1]
        means = moments[:, 0, 1:]
        covariance = moments[:, 1:, 1:] - means[:, :, None] * means[:, None]
        return cls(sums[:, 0] / sums[:, 0].sum(), means, torch.linalg.cholesky(covariance + blur), 0.0)

    def _coefficients(self) -> Tensor:
        """`_products(points)` times these is `_log_parts(points).T`, but for a constant."""
        inverse = torch.linalg.inv(self.factors)
        whitening = torch.cat([-inverse @ self.means[..., None], inverse], -1)
        form = -whitening.mT @ whitening / 2
        form[:, 0, 0] += self.weights.log() - self.factors.diagonal(0, 1, 2).log().sum(1)
        rows, columns = _pairs(self.means.shape[1])
        return (form + form.triu(1))[:, rows, columns].T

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


def _pairs(size: int) -> Tensor:
    return torch.triu_indices(size + 1, size + 1)


def _products(points: Tensor) -> Tensor:
    """Of every pair among 1 and the coordinates. In them, each half of an EM step is one product of matrices."""
    extended = torch.cat([torch.ones_like(points[:, :1]), points], 1)
    return torch.cat([extended[:, row, None] * extended[:, row:] for row in range(extended.shape[1])], 1)
