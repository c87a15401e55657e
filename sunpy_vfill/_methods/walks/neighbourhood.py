"""
MMC's neighbourhood rule.

A pixel keeps one of the groups, chosen at random. That group is a uniform random subset of the square's measured
pixels, so only it is drawn.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.jit import inner_kernel, kernel
from ..._numerics.workers import spans
from ..base import GappyFrame
from . import streams

Box = tuple[int, int, int, int]  # top, bottom, left, right; the ends are excluded


class Census(NamedTuple):
    """Counts and lists the measured pixels of any box. Periodic axes are padded with half the image on each side."""

    summed: np.ndarray  # the summed-area table
    listed: np.ndarray  # the measured pixels' numbers, by rows and then again by columns
    ny: int
    nx: int
    pad_y: int
    pad_x: int


def fill_from_groups(frame: GappyFrame, means: np.ndarray, group_size: int) -> None:
    """Replace each NaN in ``means`` (components, gaps)."""
    ny, nx = frame.gaps.shape
    pad_y, pad_x = ny // 2 * frame.periodic[0], nx // 2 * frame.periodic[1]
    numbers = np.cumsum(frame.measured, dtype=np.int32).reshape(ny, nx) - 1
    summed, listed = _index(np.ascontiguousarray(frame.measured), numbers, pad_y, pad_x)
    census = Census(summed, listed, ny, nx, pad_y, pad_x)
    values = np.ascontiguousarray(frame.values.T)
    pixels = np.flatnonzero(frame.gaps)
    gaps = np.ascontiguousarray(frame.gaps)
    key = frame.seed.generate_state(2, np.uint64)[1]

    def run(span: slice) -> None:
        todo = span.start + np.flatnonzero(np.isnan(means[0, span]))
        _fill_pixels(census, gaps, values, pixels, todo, group_size, key, means)

    frame.workers.map(run, spans(len(pixels), max(64, 40960 // group_size)))


@kernel
def _index(measured: np.ndarray, numbers: np.ndarray, pad_y: int, pad_x: int) -> tuple[np.ndarray, np.ndarray]:
    ny, nx = measured.shape
    rows, columns = (np.arange(ny + 2 * pad_y) - pad_y) % ny, (np.arange(nx + 2 * pad_x) - pad_x) % nx
    summed = np.zeros((len(rows) + 1, len(columns) + 1), np.int32)
    for y, row in enumerate(rows):
        in_row = 0
        for x, column in enumerate(columns):
            in_row += measured[row, column]
            summed[y + 1, x + 1] = summed[y, x + 1] + in_row
    listed = np.empty(2 * summed[-1, -1], np.int32)
    for y, row in enumerate(rows):
        for x, column in enumerate(columns):
            if measured[row, column]:
                listed[_by_rows(summed, y, x)] = listed[_by_columns(summed, y, x)] = numbers[row, column]
    return summed, listed


@inner_kernel
def _by_rows(summed: np.ndarray, y: int, x: int) -> int:
    """Return where in the list the measured pixels of row y start, from column x on."""
    return summed[y, -1] + summed[y + 1, x] - summed[y, x]


@inner_kernel
def _by_columns(summed: np.ndarray, y: int, x: int) -> int:
    """Return where in the list the measured pixels of column x start, from row y on."""
    return summed[-1, -1] + summed[-1, x] + summed[y, x + 1] - summed[y, x]


@inner_kernel
def _count(summed: np.ndarray, box: Box) -> int:
    top, bottom, left, right = box
    return summed[bottom, right] - summed[top, right] - summed[bottom, left] + summed[top, left]


@kernel
def _extent(centre: int, radius: int, size: int, pad: int) -> tuple[int, int]:
    """Clip a side of a square to the image, or on a periodic axis to one turn, so that no pixel counts twice."""
    if pad:
        return centre + pad - min(radius, (size - 1) // 2), centre + pad + min(radius, size // 2) + 1
    return max(centre - radius, 0), min(centre + radius + 1, size)


@inner_kernel
def _square(census: Census, y: int, x: int, radius: int) -> Box:
    return _extent(y, radius, census.ny, census.pad_y) + _extent(x, radius, census.nx, census.pad_x)


@inner_kernel
def _find(summed: np.ndarray, box: Box, rank: int) -> int:
    """Return the place in the list of a box's measured pixel number ``rank``, by bisection of its rows."""
    top, high, left, right = box
    low = top
    while high - low > 1:
        middle = (low + high) // 2
        above = _count(summed, (top, middle, left, right)) <= rank
        low, high = (middle if above else low), (high if above else middle)
    return _by_rows(summed, low, left) + rank - _count(summed, (top, low, left, right))


@inner_kernel
def _rim(summed: np.ndarray, outer: Box, inner: Box) -> tuple[tuple[int, int], ...]:
    """Return the start and length in the list of each side of the rim, which can hold thousands of pixels."""
    top, bottom, left, right = outer
    return (
        (_by_rows(summed, top, left), _count(summed, (top, inner[0], left, right))),
        (_by_rows(summed, bottom - 1, left), _count(summed, (inner[1], bottom, left, right))),
        (_by_columns(summed, inner[0], left), _count(summed, (inner[0], inner[1], left, inner[2]))),
        (_by_columns(summed, inner[0], right - 1), _count(summed, (inner[0], inner[1], inner[3], right))),
    )


@kernel
def _fill_pixels(
    census: Census,
    gaps: np.ndarray,
    values: np.ndarray,
    pixels: np.ndarray,
    todo: np.ndarray,
    group_size: int,
    key: np.uint64,
    means: np.ndarray,
) -> None:
    summed, ny, nx = census.summed, census.ny, census.nx
    drawn_for = np.full(9 * group_size + 2 * (ny + nx), -1)
    total = np.empty(values.shape[1])
    place = 0
    radius = 1  # carried from pixel to pixel, as neighbours need nearly the same square
    for gap in todo:
        y, x = divmod(pixels[gap], nx)
        top, bottom, left, right = _square(census, y, x, 1)
        groups = 0
        for row in range(top - census.pad_y, bottom - census.pad_y):
            for column in range(left - census.pad_x, right - census.pad_x):
                groups += gaps[row if row < ny else 0, column if column < nx else 0]
        wanted = min(groups * group_size, len(values))
        groups = max(wanted // group_size, 1)
        while _count(summed, _square(census, y, x, radius)) < wanted:
            radius += 1
        while _count(summed, _square(census, y, x, radius - 1)) >= wanted:
            radius -= 1
        outer, inner = _square(census, y, x, radius), _square(census, y, x, radius - 1)
        held, held_inside, rim = _count(summed, outer), _count(summed, inner), _rim(summed, outer, inner)

        state = streams.advance(streams.start(key, pixels[gap]))
        size = held // groups + (streams.below(state, groups) < held % groups)
        total[:] = 0
        for last in range(held - size, held):  # Floyd's sampling without replacement
            state = streams.advance(state)
            rank = streams.below(state, last + 1)
            rank = last if drawn_for[rank] == gap else rank
            drawn_for[rank] = gap
            if rank < held_inside:
                place = _find(summed, inner, rank)
            else:
                rank -= held_inside
                for start, length in rim:
                    place = start + rank if rank >= 0 else place
                    rank -= length
            for component in range(len(total)):
                total[component] += values[census.listed[place], component]
        for component in range(len(total)):
            means[component, gap] = total[component] / size
