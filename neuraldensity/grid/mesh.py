"""A rectilinear grid, and the Markov chain that interpolation makes of one time step."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from neuraldensity.base.errors import Diverged
from neuraldensity.grid import kernels

CHUNK = 32_768
SWEEPS_PER_CHECK = 20


class Mesh:
    def __init__(self, axes: list[Tensor]) -> None:
        self.axes = axes
        self._axes = tuple(axis.double().numpy() for axis in axes)
        shape = [len(axis) for axis in axes]
        self.strides = tuple(math.prod(shape[index + 1 :]) for index in range(len(shape)))
        self.nodes = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes)).float()
        self.size = len(self.nodes)

    def chunks(self, size: int = CHUNK) -> Iterator[slice]:
        return (slice(start, min(start + size, self.size)) for start in range(0, self.size, size))

    def locate(self, points: Tensor) -> tuple[np.ndarray, np.ndarray]:
        if not math.isfinite(points.sum().item()):
            raise Diverged("grid transition")
        cells, fractions = np.empty(len(points), np.int32), np.empty(points.shape, np.float32)
        kernels.locate(points.float().contiguous().numpy(), self._axes, self.strides, cells, fractions)
        return cells, fractions

    def interpolate(self, table: np.ndarray, points: Tensor) -> Tensor:
        return torch.from_numpy(kernels.interpolate(table, *self.locate(points), self.strides))

    def weights(self, points: Tensor) -> sparse.csr_array:
        """(points, nodes). Each row is non-negative and sums to 1, so the scheme is monotone and conserves mass."""
        nodes, weights = kernels.stencils(*self.locate(points), self.strides)
        starts = np.arange(0, nodes.size + 1, nodes.shape[1], dtype=np.int32 if nodes.size < 2**31 else np.int64)
        return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), shape=(len(points), self.size))


def discounted_sum(
    matrix: sparse.csr_array, source: np.ndarray, decay: float, guess: np.ndarray, tolerance: float
) -> np.ndarray:
    """Solve x = source + decay * matrix @ x to a relative `tolerance` in L1."""
    old, new = guess.astype(float), np.empty(len(source))
    while True:
        for _ in range(SWEEPS_PER_CHECK):
            kernels.sweep(matrix.indptr, matrix.indices, matrix.data, source, decay, old, new)
            old, new = new, old
        change = np.abs(new - old).sum()
        if not np.isfinite(change):
            raise Diverged("grid value")
        if change <= max(tolerance * (1 - decay), 1e-14) * np.abs(old).sum() or not source.any():
            return old if source.any() else np.zeros_like(old)
