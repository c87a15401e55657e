"""
The minimiser of the penalised misfit: the solution of ``(W + s L^2) z = W y``.

Garcia's fixed-point iteration has this solution as its limit, but needs of the order of width^4 steps in a wide gap.
Conjugate gradients with a multigrid cycle gets there in tens.
"""

from typing import NamedTuple

import numpy as np

from ..base import Problem
from ..jit import inner_kernel, kernel
from ..linear import conjugate_gradients

DAMPING = (1.06, 1.82, 6.33)  # Chebyshev sweeps for eigenvalues from a tenth of their bound up to it
SAFETY = 0.01  # the cycle underestimates the error in wide gaps, so its estimate must fall this far below tolerance


class Level(NamedTuple):
    weights: np.ndarray
    stiffness_y: float  # the root of the smoothing, over the squared spacing
    stiffness_x: float
    wrap_y: bool
    wrap_x: bool


class Surface:
    """One component's surface. Each fit starts from the last."""

    def __init__(self, problem: Problem, data: np.ndarray, max_iterations: int) -> None:
        self.problem, self.data, self.max_iterations = problem, data, max_iterations
        self.heights = np.zeros(problem.gaps.shape)

    def fit(self, smoothing: float, tolerance: float) -> bool:
        """Update ``heights``, and say whether they converged."""
        problem = self.problem
        levels = [
            Level(problem.measured.astype(np.float32, order="C"), smoothing**0.5, smoothing**0.5, *problem.periodic)
        ]
        while levels[-1].weights.size > 1:
            levels.append(_coarsen(levels[-1]))
        # Fresh arrays of this size would cost more in page faults than the arithmetic on them.
        image = np.empty_like(self.heights)
        work = [tuple(np.empty((3, *level.weights.shape), np.float32)) for level in levels[1:]]
        work.insert(0, (np.empty_like(levels[0].weights), *image.view(np.float32).reshape(2, *image.shape)))
        residual = _apply(levels[0], self.heights, np.empty_like(image))
        residual[problem.measured] -= self.data
        change, converged = conjugate_gradients(
            lambda x: _apply(levels[0], x, image),
            lambda source: _cycle(levels, work, source),
            residual,
            lambda error, _: max(error.max(), -error.min()) < SAFETY * tolerance,
            self.max_iterations,
            problem.workers,
        )
        self.heights -= change
        return converged


def _coarsen(fine: Level) -> Level:
    ny, nx = fine.weights.shape
    my, mx = (ny + 1) // 2, (nx + 1) // 2
    root_area = (ny * nx / (my * mx)) ** 0.5
    stiffness_y = fine.stiffness_y * root_area * (my / ny) ** 2 * (my > 1)
    stiffness_x = fine.stiffness_x * root_area * (mx / nx) ** 2 * (mx > 1)
    return Level(_restrict(fine, fine.weights), stiffness_y, stiffness_x, fine.wrap_y, fine.wrap_x)


def _cycle(levels: list[Level], work: list[tuple[np.ndarray, ...]], given: np.ndarray) -> np.ndarray:
    level, (x, source, scratch) = levels[0], work[0]
    if len(levels) == 1:
        return np.divide(given, level.weights, out=x)
    source[:], x[:] = given, 0
    _smooth(level, x, source, scratch)
    residual = np.subtract(source, _apply(level, x, scratch), out=scratch)
    _prolong(level, _cycle(levels[1:], work[1:], _restrict(level, residual)), x)
    _smooth(level, x, source, scratch)
    return x


@kernel
def _smooth(level: Level, x: np.ndarray, source: np.ndarray, scratch: np.ndarray) -> None:
    bound = np.float32((4 * (level.stiffness_y + level.stiffness_x)) ** 2)
    weights, flat, wanted = level.weights.ravel(), x.ravel(), source.ravel()
    for damping in DAMPING:
        image = _apply(level, x, scratch).ravel()
        for i in range(len(flat)):
            flat[i] += np.float32(damping) * (wanted[i] - image[i]) / (weights[i] + bound)


@kernel
def _apply(level: Level, x: np.ndarray, image: np.ndarray) -> np.ndarray:
    ny, nx = x.shape
    bends = np.empty((3, nx), x.dtype)  # the Laplacian of three rows in turn
    for y in range(-1, ny + 1):
        row = _inside(y, ny, level.wrap_y)
        above, below = x[_inside(row - 1, ny, level.wrap_y)], x[_inside(row + 1, ny, level.wrap_y)]
        _laplacian(level, above, x[row], below, bends[y % 3])
        if y > 0:
            out, weights, heights = image[y - 1], level.weights[y - 1], x[y - 1]
            _laplacian(level, bends[(y - 2) % 3], bends[(y - 1) % 3], bends[y % 3], out)
            for i in range(nx):
                out[i] += weights[i] * heights[i]
    return image


@inner_kernel
def _inside(index: int, size: int, wrap: bool) -> int:
    return index % size if wrap else min(max(index, 0), size - 1)


@inner_kernel
def _laplacian(level: Level, above: np.ndarray, row: np.ndarray, below: np.ndarray, out: np.ndarray) -> None:
    nx, along_y, along_x = len(row), row.dtype.type(level.stiffness_y), row.dtype.type(level.stiffness_x)
    for i in range(nx):
        out[i] = along_y * ((above[i] - row[i]) + (below[i] - row[i]))
    for i in range(nx - 2):
        out[i + 1] += along_x * ((row[i] - row[i + 1]) + (row[i + 2] - row[i + 1]))
    for i in range(0, nx, max(nx - 1, 1)):
        left, right = row[_inside(i - 1, nx, level.wrap_x)], row[_inside(i + 1, nx, level.wrap_x)]
        out[i] += along_x * ((left - row[i]) + (right - row[i]))


@kernel
def _interpolation(size: int, wrap: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, for each cell of an axis, the two coarse cells about it and its share of the second."""
    coarse = (size + 1) // 2
    first, second, share = np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size, np.float32)
    for i in range(size):
        place = (i + 0.5) * coarse / size - 0.5
        cell = int(np.floor(place))
        first[i], second[i], share[i] = _inside(cell, coarse, wrap), _inside(cell + 1, coarse, wrap), place - cell
    return first, second, share


@kernel
def _prolong(level: Level, coarse: np.ndarray, fine: np.ndarray) -> None:
    left, right, across = _interpolation(fine.shape[1], level.wrap_x)
    for y, (top, bottom, share) in enumerate(zip(*_interpolation(len(fine), level.wrap_y))):
        blend, row = coarse[top] + share * (coarse[bottom] - coarse[top]), fine[y]
        for i in range(len(row)):
            row[i] += blend[left[i]] + across[i] * (blend[right[i]] - blend[left[i]])


@kernel
def _restrict(level: Level, fine: np.ndarray) -> np.ndarray:
    """Apply the transpose of the prolongation."""
    ny, nx = fine.shape
    rows = np.zeros(((ny + 1) // 2, nx), np.float32)
    for y, (top, bottom, share) in enumerate(zip(*_interpolation(ny, level.wrap_y))):
        for target, part in ((top, np.float32(1) - share), (bottom, share)):
            sums, row = rows[target], fine[y]
            for i in range(nx):
                sums[i] += part * row[i]
    coarse = np.zeros((len(rows), (nx + 1) // 2), np.float32)
    left, right, across = _interpolation(nx, level.wrap_x)
    for y in range(len(rows)):
        sums, row = coarse[y], rows[y]
        for i in range(nx):
            sums[left[i]] += row[i] - across[i] * row[i]
            sums[right[i]] += across[i] * row[i]
    return coarse
