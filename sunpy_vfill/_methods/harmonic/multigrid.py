"""
Conjugate gradients, preconditioned by a multigrid cycle.

Each grid is a network of conductances, so walls, measured pixels, odd sizes and periodic edges need no special cases.
Arrays have a margin of one cell. Single precision is enough, because the operator subtracts neighbours before it sums.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.jit import inner_kernel, kernel
from ..._numerics.linear import conjugate_gradients, standardise
from ..base import GappyFrame, GapValues, Periodic

DAMPING = (0.56, 1.39)  # a Chebyshev pair of Jacobi sweeps, for the upper three quarters of the spectrum
SAFETY = 0.2  # the cycle only estimates the error, so that estimate must fall this far below the tolerance
SPREADING = 0.2  # the resistance between a fixed value and the centre of a cell that is twice as wide


class Network(NamedTuple):
    down: np.ndarray  # conductance to the next row
    right: np.ndarray  # to the next column
    sink: np.ndarray  # to fixed values
    wrap_y: bool
    wrap_x: bool


def solve(frame: GappyFrame, tolerance: float, max_iterations: int) -> GapValues:
    """Fill the gaps."""
    networks = [_finest(frame)]
    while max(networks[-1].sink.shape) > 3:
        networks.append(_coarsen(networks[-1]))
    standard, centre, scale = standardise(frame.values)
    values = np.empty((len(standard), np.count_nonzero(frame.gaps)))

    def component(index: int) -> bool:
        known = np.zeros(frame.gaps.shape, np.float32)
        known[frame.measured] = standard[index]
        source = _neighbour_sum(known, frame.gaps, frame.periodic)
        del known
        # Fresh arrays of this size would cost more in page faults than the arithmetic on them.
        work = [np.zeros_like(network.sink) for network in networks]
        solution, converged = conjugate_gradients(
            lambda x: _apply(networks[0], x, work[0]),
            lambda residual: _cycle(networks, work, residual),
            source,
            lambda error, _: max(error.max(), -error.min()) < SAFETY * tolerance,
            max_iterations,
            frame.workers,
        )
        values[index] = solution[1:-1, 1:-1][frame.gaps]
        return converged

    converged = frame.workers.map(component, range(len(values)))
    values *= scale
    values += centre
    values.clip(frame.values.min(axis=1, keepdims=True), frame.values.max(axis=1, keepdims=True), out=values)
    return GapValues(values, converged=all(converged))


def _with_margin(image: np.ndarray, periodic: Periodic) -> np.ndarray:
    padded = np.pad(image.astype(np.float32, order="C", copy=False), 1)
    _wrap(padded, *periodic)
    return padded


def _neighbour_sum(image: np.ndarray, gaps: np.ndarray, periodic: Periodic) -> np.ndarray:
    padded = _with_margin(image, periodic)
    total = np.zeros_like(padded)
    total[1:-1, 1:-1] = (padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]) * gaps
    return total


def _finest(frame: GappyFrame) -> Network:
    gaps = _with_margin(frame.gaps, frame.periodic)
    down, right = gaps * np.roll(gaps, -1, axis=0), gaps * np.roll(gaps, -1, axis=1)
    return Network(down, right, _neighbour_sum(frame.measured, frame.gaps, frame.periodic), *frame.periodic)


def _coarsen(fine: Network) -> Network:
    """Join cells in blocks of two by two. Links between blocks lie side by side, and are twice as long."""
    down, right = fine.down / 2, fine.right / 2
    down[1:-2:2] = right[:, 1:-2:2] = 0  # links inside a block
    down, right, sink = _restrict(down), _restrict(right), _restrict(fine.sink)
    for links in (down, right):
        _wrap(links, fine.wrap_y, fine.wrap_x)
    if len(down) == 3:
        down[:] = 0
    if right.shape[1] == 3:
        right[:] = 0
    return Network(down, right, sink / (1 + np.float32(SPREADING) * sink), fine.wrap_y, fine.wrap_x)


def _restrict(fine: np.ndarray) -> np.ndarray:
    inner = np.pad(fine[1:-1, 1:-1], [(0, size % 2) for size in fine.shape])
    return np.pad(inner[::2, ::2] + inner[::2, 1::2] + inner[1::2, ::2] + inner[1::2, 1::2], 1)


def _cycle(networks: list[Network], work: list[np.ndarray], source: np.ndarray) -> np.ndarray:
    """Return an approximate solution, by a map that is symmetric and positive, as conjugate gradients needs."""
    network, x = networks[0], work[0]
    x.fill(0)
    _smooth(network, x, source)
    if len(networks) > 1:
        _prolong(_cycle(networks[1:], work[1:], _coarse_residual(network, x, source)), x)
    _smooth(network, x, source)
    return x


@kernel
def _apply(network: Network, x: np.ndarray, image: np.ndarray) -> np.ndarray:
    _wrap(x, network.wrap_y, network.wrap_x)
    for y in range(1, len(x) - 1):
        _outflow(network, x, y, image[y])
    return image


@kernel
def _coarse_residual(network: Network, x: np.ndarray, source: np.ndarray) -> np.ndarray:
    coarse, row = np.zeros(((len(x) + 3) // 2, (x.shape[1] + 3) // 2), np.float32), np.zeros_like(x[0])
    _wrap(x, network.wrap_y, network.wrap_x)
    for y in range(1, len(x) - 1):
        _outflow(network, x, y, row)
        wanted, sums = source[y], coarse[(y + 1) // 2]
        for i in range(coarse.shape[1] - 2):  # an odd width reaches into the margin, which is zero
            sums[i + 1] += (wanted[2 * i + 1] - row[2 * i + 1]) + (wanted[2 * i + 2] - row[2 * i + 2])
    return coarse


@kernel
def _smooth(network: Network, x: np.ndarray, source: np.ndarray) -> None:
    """Make two Jacobi sweeps in place. A row is updated once the next one has read it."""
    changes = np.zeros((2, x.shape[1]), np.float32)
    for damping in DAMPING:
        _wrap(x, network.wrap_y, network.wrap_x)
        for y in range(1, len(x)):
            if y < len(x) - 1:
                _outflow(network, x, y, changes[y % 2])
                _relax(network, source[y], x[y], y, np.float32(damping), changes[y % 2])
            if y > 1:
                row, change = x[y - 1], changes[(y - 1) % 2]
                for i in range(len(row)):
                    row[i] += change[i]
    x[0] = x[-1] = x[:, 0] = x[:, -1] = 0


@inner_kernel
def _outflow(network: Network, x: np.ndarray, y: int, out: np.ndarray) -> None:
    above, row, below = x[y - 1], x[y], x[y + 1]
    up, down, right, sink = network.down[y - 1], network.down[y], network.right[y], network.sink[y]
    for i in range(len(row) - 2):
        here = row[i + 1]
        vertical = up[i + 1] * (here - above[i + 1]) + down[i + 1] * (here - below[i + 1])
        out[i + 1] = vertical + right[i] * (here - row[i]) + right[i + 1] * (here - row[i + 2]) + sink[i + 1] * here


@inner_kernel
def _relax(
    network: Network, source: np.ndarray, row: np.ndarray, y: int, damping: np.float32, outflow: np.ndarray
) -> None:
    """Turn a row's outflow into its Jacobi update. A cell with no links goes back to zero."""
    up, down, right, sink = network.down[y - 1], network.down[y], network.right[y], network.sink[y]
    for i in range(len(source) - 2):
        total = up[i + 1] + down[i + 1] + right[i] + right[i + 1] + sink[i + 1]
        change = damping * (source[i + 1] - outflow[i + 1]) / total
        outflow[i + 1] = change if total > 0 else -row[i + 1]


@inner_kernel
def _wrap(x: np.ndarray, wrap_y: bool, wrap_x: bool) -> None:
    for i in range(x.shape[1] * wrap_y):
        x[0, i], x[-1, i] = x[-2, i], x[1, i]
    for y in range(x.shape[0] * wrap_x):
        x[y, 0], x[y, -1] = x[y, -2], x[y, 1]


@inner_kernel
def _prolong(coarse: np.ndarray, fine: np.ndarray) -> None:
    for y in range(fine.shape[0] - 2):
        row, blocks = fine[y + 1], coarse[y // 2 + 1]
        for i in range((fine.shape[1] - 1) // 2):  # an odd width spills into the margin, where it is never used
            row[2 * i + 1] += blocks[i + 1]
            row[2 * i + 2] += blocks[i + 1]
