"""SMC and MMC as the paper states them, with no shortcut: the reference for tests and benchmarks."""

import numba
import numpy as np


@numba.njit(nogil=True)
def _fold(position, size, wrap):
    if 0 <= position < size:
        return position
    if wrap:
        return position % size
    position %= 2 * size
    return position if position < size else 2 * size - position


@numba.njit(nogil=True)
def walk(values, gaps, pixels, rng, walks=100, max_steps=1000, sigma=0.5, periodic=(False, False)):
    """Return, for each of the pixels, the mean hit (components, pixels) and the number of hits."""
    ny, nx = gaps.shape
    totals, hits = np.zeros((len(values), len(pixels))), np.zeros(len(pixels))
    for number, (row, column) in enumerate(pixels):
        for _ in range(walks):
            y, x = row + 0.5, column + 0.5
            for _ in range(max_steps):
                angle, length = rng.uniform(0, 2 * np.pi), rng.normal(0, sigma)
                y = _fold(y + length * np.sin(angle), ny, periodic[0])
                x = _fold(x + length * np.cos(angle), nx, periodic[1])
                if not gaps[int(y), int(x)]:
                    for component in range(len(values)):
                        totals[component, number] += values[component, int(y), int(x)]
                    hits[number] += 1
                    break
    return totals / np.maximum(hits, 1), hits


@numba.njit(nogil=True)
def neighbourhood(values, gaps, row, column, rng, group_size=5, periodic=(False, False)):
    """Return one pixel's draw from the neighbourhood rule."""
    ny, nx = gaps.shape
    groups, radius, found = 0, 0, [(0, 0)][:0]
    while radius < 1 or (len(found) < groups * group_size and radius < max(ny, nx)):
        radius += 1
        found.clear()
        for y in range(row - radius, row + radius + 1):
            for x in range(column - radius, column + radius + 1):
                if (periodic[0] or 0 <= y < ny) and (periodic[1] or 0 <= x < nx):
                    if not gaps[y % ny, x % nx]:
                        found.append((y % ny, x % nx))
                    elif radius == 1:
                        groups += 1
    mine = rng.permutation(len(found))[rng.integers(0, groups) :: groups]
    total = np.zeros(len(values))
    for index in mine:
        total += values[:, found[index][0], found[index][1]]
    return total / len(mine)
