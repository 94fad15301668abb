"""A distribution of known density that hugs the population, against which log ρ is fitted and integrated."""

import math

import torch
from torch import Tensor

UNIFORM_SHARE = 0.1
ITERATIONS = 20


class Proposal:
    """A Gaussian mixture on the unit cube, fitted by EM, with wide copies and a uniform part for the tails."""

    def __init__(self, members: Tensor, components: int, resolution: float) -> None:
        members = members[: 256 * components].double()
        eye = torch.eye(members.shape[1]).to(members)
        self.means = members[:components]
        self.factors = torch.linalg.cholesky(members.T.cov().view_as(eye) / 4 + resolution**2 * eye).expand(len(self.means), -1, -1)
        self.weights = torch.full_like(self.means[:, 0], 1 / len(self.means))
        for _ in range(ITERATIONS):
            share = self._log_parts(members).softmax(0) + 1e-12
            totals = share.sum(1)
            self.weights, self.means = totals / totals.sum(), share @ members / totals[:, None]
            offsets = members - self.means[:, None]
            covariance = (share[:, :, None] * offsets).mT @ offsets / totals[:, None, None]
            self.factors = torch.linalg.cholesky(covariance + resolution**2 * eye)
        self.means = self.means.repeat(2, 1)
        self.factors = torch.cat([1.1 * self.factors, 3 * self.factors])
        self.weights = torch.cat([0.75 * self.weights, 0.25 * self.weights])

    def _log_parts(self, points: Tensor) -> Tensor:
        whitened = (points - self.means[:, None]) @ torch.linalg.inv(self.factors).mT
        height = self.weights.log() - self.factors.diagonal(0, 1, 2).log().sum(1) - points.shape[1] / 2 * math.log(2 * math.pi)
        return height[:, None] - whitened.square().sum(-1) / 2

    def log_density(self, points: Tensor) -> Tensor:
        """For points of the unit cube."""
        mixture = torch.cat([self._log_parts(chunk.double()).logsumexp(0) for chunk in points.split(2048)])
        return torch.logaddexp(mixture + math.log(1 - UNIFORM_SHARE), mixture.new_tensor(UNIFORM_SHARE).log()).float()

    def sample(self, count: int) -> Tensor:
        """Those of `count` draws that fall in the unit cube."""
        counts = torch.multinomial(self.weights, count, replacement=True).bincount(minlength=len(self.weights))
        parts = zip(self.means, self.factors, counts.tolist(), strict=True)
        points = torch.cat([mean + mean.new_empty(size, len(mean)).normal_() @ factor.T for mean, factor, size in parts]).float()
        points = torch.where(torch.rand_like(points[:, :1]) < UNIFORM_SHARE, torch.rand_like(points), points)
        return points[((points >= 0) & (points <= 1)).all(-1)]
