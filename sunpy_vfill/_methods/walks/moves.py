"""
Tables of moves, which replace the logarithms and sines of the plain walk.

Level 0 holds single steps. Each further level holds jumps: where the plain walk first stands outside a disc about its
start, and how many steps that took. A walk cannot hit anything inside a disc that holds no measured pixel, so one jump
has the same distribution as all those steps, and the step limit stays exact.
"""

from functools import cache, lru_cache

import numpy as np
from scipy import special

from ..._numerics.jit import kernel
from ..._numerics.workers import spans
from ..base import GappyFrame
from . import streams

TABLE_BITS = 10  # of one eighth of the directions; larger tables would fall out of the fastest cache
RADII = np.array([0, 0.5, 0.7, 1, 1.5, 2, 2.5, 3, 4, 6, 8, 12, 16, 24, 32])  # of each level's disc, in units of sigma
PIXEL = 4096  # positions are fixed-point numbers, in which this is one pixel
CELLS = 4  # the level is looked up on a grid this many times finer than the pixels
CELL = PIXEL // CELLS
MEASURED, NEAR_WALL, WALL = 128, 64, 65  # cell codes that are not levels

_LENGTHS = 2**TABLE_BITS
_OVERSAMPLING = 16
_WIDEST = 16  # pixels; clearance beyond this is not looked for


@lru_cache(maxsize=4)
def table(sigma: float) -> np.ndarray:
    """Return every level's moves, each packed in one word: 24 bits of dy, 24 of dx, and 16 of steps taken."""
    moves, steps = _unit_tables()
    dy, dx = (np.rint(part * sigma * PIXEL).astype(np.int64) for part in (moves.imag, moves.real))
    return ((dy << 40) | ((dx & 0xFFFFFF) << 16) | steps).ravel()


@kernel
def unpack(move: int, mirrors: int) -> tuple[np.int32, np.int32, np.int32]:
    """Return the dy, dx and steps of an entry. Three random bits mirror it, so there is no drift or favoured axis."""
    first, second = np.int32(move >> 40), np.int32((move >> 16) & 0xFFFFFF)
    dy, dx = (first if mirrors & 1 else second), (second if mirrors & 1 else first)
    return np.int32(-dy if mirrors & 2 else dy), np.int32(-dx if mirrors & 4 else dx), np.int32(move & 0xFFFF)


def cell_codes(frame: GappyFrame, sigma: float) -> np.ndarray:
    """Return, for each cell, the level of the longest move that is safe from anywhere in it, or its special code."""
    codes = np.full(np.multiply(frame.gaps.shape, CELLS), len(RADII) - 1, np.uint8)
    reach = min(int(np.ceil(RADII[-1] * sigma)), _WIDEST)
    outside = ~(frame.measured | frame.gaps)
    if outside.any():
        # A move ends up to one step beyond its disc, and that step must not pass through a wall.
        longest = np.abs(_unit_tables()[0][0]).max() * sigma
        _avoid(frame, outside, WALL, reach + int(np.ceil(longest)), longest, sigma, codes)
    _avoid(frame, frame.measured, MEASURED, reach, 0, sigma, codes)
    return codes


def _avoid(
    frame: GappyFrame, obstacles: np.ndarray, code: int, reach: int, margin: float, sigma: float, codes: np.ndarray
) -> None:
    """Give obstacles their code, and lower the level of each cell until its disc keeps a margin from them."""
    room = np.sqrt(np.arange((reach * CELLS) ** 2 + 1)) / CELLS - margin
    levels = np.where(room >= 0, np.searchsorted(RADII * sigma, room, side="right") - 1, NEAR_WALL).astype(np.uint8)
    # Mirror images beyond a reflecting edge are never nearer than their originals, so only wrapping brings any in.
    for axis, wrap in enumerate(frame.periodic):
        widths = [(reach, reach) if other == axis else (0, 0) for other in (0, 1)]
        obstacles = np.pad(obstacles, widths, "wrap" if wrap else "constant")
    obstacles, far = np.ascontiguousarray(obstacles), (np.uint16 if len(levels) < 2**15 else np.uint32)(len(levels) - 1)
    frame.workers.map(
        lambda rows: _avoid_in_rows(obstacles, code, reach, far, levels, rows.start, rows.stop, codes),
        spans(len(frame.gaps), 64),
    )


@kernel
def _avoid_in_rows(
    obstacles: np.ndarray, code: int, reach: int, far: int, levels: np.ndarray, top: int, bottom: int, codes: np.ndarray
) -> None:
    """Find squared distances in cells, between nearest points, first along y and then along x."""
    nx = codes.shape[1] // CELLS
    vertical, squared = np.full(nx + 2 * reach, far), np.full((CELLS, nx), far)
    kind = vertical.dtype.type
    for cell_row in range(top * CELLS, bottom * CELLS):
        y, within = divmod(cell_row, CELLS)
        vertical[:] = far
        for shift in range(2 * reach + 1):
            row, gap = obstacles[y + shift], kind(_squared_gap(within, shift - reach))
            for x in range(len(row)):
                vertical[x] = min(vertical[x], gap if row[x] else far)
        for within in range(CELLS):
            nearest = squared[within]
            nearest[:] = far
            for shift in range(2 * reach + 1):
                others, gap = vertical[shift:], kind(_squared_gap(within, shift - reach))
                for x in range(nx):
                    nearest[x] = min(nearest[x], kind(others[x] + gap))
        own, out = obstacles[y + reach, reach:], codes[cell_row]
        for x in range(nx):
            for within in range(CELLS):
                old, new = out[CELLS * x + within], levels[squared[within, x]]
                lower = max(old, new) if max(old, new) >= NEAR_WALL else min(old, new)
                out[CELLS * x + within] = code if own[x] else lower


@kernel
def _squared_gap(within: int, pixels: int) -> int:
    """Return the squared number of cells between a cell of one pixel and another pixel, along an axis."""
    return max(pixels * CELLS - within - 1, within - (pixels + 1) * CELLS, 0) ** 2


@cache
def _unit_tables() -> tuple[np.ndarray, np.ndarray]:
    """Return complex moves for ``sigma = 1`` and their step counts, both (levels, entries)."""
    # A step's length is the RMS of one of equally likely slices of the normal law, which keeps the variance exact.
    edges = special.ndtri(0.5 + 0.5 * np.arange(_LENGTHS) / _LENGTHS)
    tails = np.append(edges * np.exp(-(edges**2) / 2) * np.sqrt(2 / np.pi), 0)
    step_lengths = np.sqrt(1 - np.diff(tails) * _LENGTHS)
    directions = np.exp(0.25j * np.pi * ((np.arange(_LENGTHS) + 0.5) * (np.sqrt(5) - 1) / 2 % 1))
    all_round = np.array([directions, directions.conj()]) * np.array([1, 1j, -1, -1j])[:, None, None]

    lengths, steps = _first_exits((step_lengths * all_round).ravel(), RADII, _LENGTHS * _OVERSAMPLING)
    evenly = np.lexsort((lengths, steps))[:, _OVERSAMPLING // 2 :: _OVERSAMPLING]
    lengths, steps = np.take_along_axis(lengths, evenly, 1), np.take_along_axis(steps, evenly, 1)
    lengths[0] = step_lengths
    return lengths * directions, steps.astype(np.uint16)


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
