"""
Tables of moves, which replace the logarithms and sines of the plain walk.

Level 0 holds single steps. Each further level holds jumps: where the plain walk first stands outside a disc about its
start, and how many steps that took. A walk cannot hit anything inside a disc that holds no measured pixel, so one jump
has the same distribution as all those steps, and the step limit stays exact.
"""

from functools import cache, lru_cache

import numpy as np
from scipy import special

from ..base import Problem
from ..jit import kernel
from . import streams

TABLE_BITS = 13
RADII = np.array([0, 1, 1.4, 2, 3, 4, 6, 8, 12, 16, 24, 32])  # of each level's disc, in units of sigma
PIXEL = 4096  # positions are fixed-point numbers, in which this is one pixel
CELLS = 2  # the level is looked up on a grid this many times finer than the pixels
CELL = PIXEL // CELLS
MEASURED, NEAR_WALL, WALL = 128, 64, 65  # cell codes that are not levels

_LENGTHS = 2**TABLE_BITS // 4  # each length goes in four directions, so a table has no drift and no favoured axis
_OVERSAMPLING = 8
_WIDEST = 32  # cells; clearance beyond this is not looked for


@lru_cache(maxsize=4)
def table(sigma: float) -> np.ndarray:
    """Return every level's moves, each packed in one word: 24 bits of dy, 24 of dx, and 16 of steps taken."""
    moves, steps = _unit_tables()
    dy, dx = (np.rint(part * sigma * PIXEL).astype(np.int64) for part in (moves.imag, moves.real))
    return ((dy << 40) | ((dx & 0xFFFFFF) << 16) | steps).ravel()


@kernel
def unpack(move: int) -> tuple[np.int32, np.int32, np.int32]:
    """Return the dy, dx and steps of an entry of the table."""
    return np.int32(move >> 40), np.int32((move << 24) >> 40), np.int32(move & 0xFFFF)


def cell_codes(problem: Problem, sigma: float) -> np.ndarray:
    """Return, for each cell, the level of the longest move that is safe from anywhere in it, or its special code."""
    measured = _refine(problem.measured)
    radii = RADII * sigma * CELLS

    def level_at(clearance: np.ndarray) -> np.ndarray:
        return (np.searchsorted(radii, clearance, side="right") - 1).astype(np.uint8)

    reach = min(int(np.ceil(radii[-1])), _WIDEST)
    codes = level_at(np.sqrt(np.arange(reach**2 + 1)))[_squared_clearance(measured, problem, reach)]
    outside = ~(problem.measured | problem.gaps)
    if outside.any():
        # A move ends up to one step beyond its disc, and that step must not pass through a wall.
        walls = _refine(outside)
        longest = np.abs(_unit_tables()[0][0]).max() * sigma * CELLS
        reach += int(np.ceil(longest))
        room = np.sqrt(np.arange(reach**2 + 1)) - longest
        clearance = _squared_clearance(walls, problem, reach)
        np.minimum(codes, level_at(room.clip(0))[clearance], out=codes)
        codes[(room <= 0)[clearance]] = NEAR_WALL
        codes[walls] = WALL
    codes[measured] = MEASURED
    return codes


def _refine(pixels: np.ndarray) -> np.ndarray:
    return pixels.repeat(CELLS, axis=1).repeat(CELLS, axis=0)


def _squared_clearance(obstacles: np.ndarray, problem: Problem, reach: int) -> np.ndarray:
    """Return the squared distance between the nearest points of each cell and of an obstacle, up to ``reach**2``."""
    kind = np.uint16 if 2 * reach**2 < 2**16 else np.uint32
    # Mirror images beyond a reflecting edge are never nearer than their originals, so only wrapping needs padding.
    margins = [reach * wrap for wrap in problem.periodic]
    padded = np.pad(obstacles, [(margin, margin) for margin in margins], mode="wrap")
    squared = np.empty(padded.shape, kind)
    rows = [(top, min(top + 256, len(padded))) for top in range(0, len(padded), 256)]
    problem.workers.map(lambda span: _clear_rows(padded, reach, span[0], span[1], squared), rows)
    return squared[margins[0] : margins[0] + obstacles.shape[0], margins[1] : margins[1] + obstacles.shape[1]]


@kernel
def _clear_rows(obstacles: np.ndarray, reach: int, top: int, bottom: int, squared: np.ndarray) -> None:
    ny, nx = obstacles.shape
    kind = squared.dtype.type
    far = kind(reach**2)
    padded = np.full(nx + 2 * reach, far)
    vertical = padded[reach : reach + nx]
    for y in range(top, bottom):
        vertical[:] = far
        for other in range(max(y - reach, 0), min(y + reach + 1, ny)):
            row, gap = obstacles[other], kind(max(abs(other - y) - 1, 0) ** 2)
            for x in range(nx):
                vertical[x] = min(vertical[x], gap if row[x] else far)
        nearest = squared[y]
        nearest[:] = far
        for shift in range(2 * reach + 1):
            row_gaps, gap = padded[shift:], kind(max(abs(shift - reach) - 1, 0) ** 2)
            for x in range(nx):
                nearest[x] = min(nearest[x], kind(row_gaps[x] + gap))


@cache
def _unit_tables() -> tuple[np.ndarray, np.ndarray]:
    """Return complex moves for ``sigma = 1`` and their step counts, both (levels, entries)."""
    # A step's length is the RMS of one of equally likely slices of the normal law, which keeps the variance exact.
    edges = special.ndtri(0.5 + 0.5 * np.arange(_LENGTHS) / _LENGTHS)
    tails = np.append(edges * np.exp(-(edges**2) / 2) * np.sqrt(2 / np.pi), 0)
    step_lengths = np.sqrt(1 - np.diff(tails) * _LENGTHS)
    quarter = np.exp(0.5j * np.pi * (np.arange(_LENGTHS) * (np.sqrt(5) - 1) / 2 % 1))
    directions = quarter * np.array([[1], [1j], [-1], [-1j]])

    lengths, steps = _first_exits((step_lengths * directions).ravel(), RADII, _LENGTHS * _OVERSAMPLING)
    evenly = np.lexsort((lengths, steps))[:, _OVERSAMPLING // 2 :: _OVERSAMPLING]
    lengths, steps = np.take_along_axis(lengths, evenly, 1), np.take_along_axis(steps, evenly, 1)
    lengths[0] = step_lengths
    return (lengths[:, None] * directions).reshape(len(RADII), -1), np.tile(steps, 4).astype(np.uint16)


@kernel
def _first_exits(single_steps: np.ndarray, radii: np.ndarray, walks: int) -> tuple[np.ndarray, np.ndarray]:
    """Run plain walks, and note how far out and how late each first stands beyond each radius."""
    lengths = np.empty((len(radii), walks))
    steps = np.empty((len(radii), walks), np.int64)
    for walk in range(walks):
        state = streams.start(np.uint64(0), walk)
        place, count = 0j, 0
        for level, radius in enumerate(radii):
            while place.real**2 + place.imag**2 <= radius**2:
                state = streams.advance(state)
                place += single_steps[streams.below(state, len(single_steps))]
                count += 1
            lengths[level, walk], steps[level, walk] = abs(place), count
    return lengths, steps
