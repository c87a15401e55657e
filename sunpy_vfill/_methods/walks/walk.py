"""
The walks themselves.

Each of many lanes holds one gap pixel, and runs that pixel's walks one after another from the pixel's own stream.
All lanes make one move at a time, in short loops with no branch to guess, which the compiler turns into SIMD code.
The few that then need attention are handled one by one. Casts to 32 bits keep Numba from widening each sum to 64,
which would halve the lanes in a SIMD word, and unsigned indices spare the test for negative ones.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros
from numpy import int32, int64, uint32, uint64

from ..._numerics.jit import helper_kernel, inline_helper_kernel, inner_kernel
from ..._numerics.workers import spans
from ..base import GappyFrame
from . import streams
from .edges import bounce
from .moves import CELL, CELLS, LATE, MEASURED, NEAR_WALL, PIXEL, TABLE_BITS, UNUSUAL, cell_codes, table, unpack

LANES = 64  # so that a set of lanes is the bits of one word
WATCHED = 100  # walks, within which a pixel may be given up early
HOPELESS = 1e-7  # the chance, at each of those walks, that this befalls a pixel that would have succeeded

# The lanes' state is one flat array with these offsets, which shows the compiler that the fields do not overlap.
(
    Y,  # the walker's position
    X,
    CELL_NUMBER,
    PIXEL_NUMBER,
    CODE,  # of its cell
    TAKEN,  # its steps so far
    ENTRY,  # its next move's place in the table
    MIRRORS,  # and the random bits that mirror that move
    HOME_Y,  # where each walk starts
    HOME_X,
    HOME_CODE,
    LEFT,  # walks left
    SPARE,  # failures that the pixel can still afford
    JOB,  # the pixel's place among those to do
    END,
) = range(0, 15 * LANES, LANES)


class Lanes(NamedTuple):
    fields: np.ndarray
    states: np.ndarray  # of the random streams
    sums: np.ndarray  # of the values hit; complex, to hold two components
    drawn: np.ndarray  # the next moves, each as one long word
    halves: np.ndarray  # the same memory, as pairs of short ones


class Arena(NamedTuple):
    """Where walks run, and by which rules."""

    codes: np.ndarray
    cells: np.ndarray  # the same, flattened, with the extra row
    wrap_y: bool
    wrap_x: bool
    moves: np.ndarray
    numbers: np.ndarray  # for each pixel: a measured one's row in values
    values: np.ndarray  # (measured pixels, components)
    walks: int
    needed: int
    least_spare: np.ndarray  # as `least_spare` has it
    max_steps: int
    key: uint64


def walk(frame: GappyFrame, chosen: np.ndarray, walks: int, needed: int, max_steps: int, sigma: float) -> np.ndarray:
    """Return the mean hit for each gap; NaN where it is not ``chosen``, or fewer than ``needed`` walks succeed."""
    codes, moves = cell_codes(frame, sigma), table(sigma).view(int64)
    numbers = np.cumsum(frame.measured, dtype=int32) - 1
    values = np.ascontiguousarray(frame.values.T)
    key = frame.seed.generate_state(1, uint64)[0]
    least = least_spare(walks, needed)
    arena = Arena(
        codes[:-1], codes.ravel(), *frame.periodic, moves, numbers, values, walks, needed, least, max_steps, key
    )
    pixels, chosen = np.flatnonzero(frame.gaps), chosen[frame.gaps]
    means = np.full((len(frame.values), len(pixels)), np.nan)

    def run(span: slice) -> None:
        todo = span.start + np.flatnonzero(chosen[span])
        totals, spare = np.zeros(len(todo), complex), np.zeros(len(todo), int32)
        _walk_pixels(arena, _empty_lanes(), pixels[todo], totals, spare, frame.workers.stop)
        hits = np.where(spare < 0, np.nan, needed + spare)
        for mean, total in zip(means, (totals.real, totals.imag), strict=False):
            mean[todo] = total / hits

    frame.workers.map(run, spans(len(pixels), int(np.clip(len(pixels) // 16, LANES, 128 * LANES))), report=True)
    return means


@lru_cache(maxsize=4)
def least_spare(walks: int, needed: int) -> np.ndarray:
    """
    Return the failures that a pixel must still be able to afford after each number of walks, or else be given up.

    A pixel that just succeeds has its failures in random order, so hardly ever do most of them come first.
    """
    allowed, failures = walks - needed, np.arange(WATCHED)
    chances, least = np.where(failures == 0, 1.0, 0.0), np.zeros(WATCHED + 1, int32)
    for made in range(min(walks, WATCHED - 1)):
        failing = chances * (allowed - failures).clip(0) / (walks - made)
        chances += np.roll(failing, 1) - failing
        so_many_or_more = np.cumsum(chances[::-1])[::-1]
        least[made + 1] = allowed - failures[so_many_or_more > HOPELESS][-1]
    return least


def _empty_lanes() -> Lanes:
    """Cut the lanes' arrays from one block that starts on a cache line, so that no SIMD word straddles two lines."""
    block = np.zeros(4 * END + 32 * LANES + 64, np.uint8)
    words = block[-block.ctypes.data % 64 :][: 4 * END + 32 * LANES].view(int64)
    states, drawn, sums, fields = np.split(words, [LANES, 2 * LANES, 4 * LANES])
    fields = fields.view(int32)
    fields[JOB : JOB + LANES] = -1
    return Lanes(fields, states.view(uint64), sums.view(complex), drawn, drawn.view(int32))


@inner_kernel
def _walk_pixels(
    arena: Arena, lanes: Lanes, pixels: np.ndarray, totals: np.ndarray, spare: np.ndarray, stop: np.ndarray
) -> None:
    """Find the sum of each pixel's hits, and the failures that it had to spare, which are negative if it failed."""
    fields, states, sums = lanes.fields, lanes.states, lanes.sums
    busy, waiting, finished = int64(LANES), int64(0), ~uint64(0)
    while not stop[0]:
        while finished:  # from the top, so that a lane that is moved down is never a finished one
            lane = LANES - 1 - int64(leading_zeros(finished))
            finished ^= uint64(1) << uint64(lane)
            job = fields[JOB + lane]
            if job >= 0:
                totals[job], spare[job] = sums[lane], fields[SPARE + lane]
            if waiting < len(pixels):
                _settle(arena.codes, fields, lane, pixels[waiting])
                states[lane], sums[lane], fields[JOB + lane] = streams.start(arena.key, pixels[waiting]), 0, waiting
                fields[LEFT + lane], fields[SPARE + lane] = arena.walks, arena.walks - arena.needed
                waiting += 1
            else:
                busy -= 1
                states[lane], sums[lane] = states[busy], sums[busy]
                for field in range(0, END, LANES):
                    fields[field + lane] = fields[field + busy]
        if not busy:
            break
        finished = _run(arena, lanes, busy, stop)


@inline_helper_kernel
def _run(arena: Arena, lanes: Lanes, busy: int, stop: np.ndarray) -> uint64:
    """Walk until some pixels are finished, and return the set of their lanes."""
    fields, finished = lanes.fields, uint64(0)
    while not finished and not stop[0]:
        _restart(fields)
        _draw(arena.moves, fields, lanes.states, lanes.drawn, busy)
        _move(fields, lanes.halves, busy, arena.codes.shape, arena.max_steps)
        flagged = _land(arena.cells, fields, busy)
        while flagged:
            lane = int64(trailing_zeros(flagged)) & (LANES - 1)
            flagged &= flagged - uint64(1)
            if fields[CODE + lane] == UNUSUAL:
                _bounce(arena.codes, arena.wrap_y, arena.wrap_x, fields, lanes.halves, lane)
                if fields[CODE + lane] != MEASURED:
                    continue
            # A walk that failed adds zero, which saves a branch that is hard to guess.
            source, hit = uint32(arena.numbers[uint32(fields[PIXEL_NUMBER + lane])]), fields[CODE + lane] == MEASURED
            lanes.sums[lane] += complex(hit * arena.values[source, 0], hit * arena.values[source, -1])
            left, spare = fields[LEFT + lane] - 1, fields[SPARE + lane] - 1 + hit
            if spare < arena.least_spare[uint32(min(arena.walks - left, WATCHED))]:
                spare = -1
            fields[LEFT + lane], fields[SPARE + lane] = left, spare
            if left == 0 or spare < 0:
                finished |= uint64(1) << uint64(lane)
    return finished


@inline_helper_kernel
def _restart(fields: np.ndarray) -> None:
    """Send home the walkers whose walks have ended. An ``if`` would become masked stores, which are slow on AMD."""
    for lane in range(LANES):
        going = int32(fields[CODE + lane] // MEASURED - 1)  # all bits, or none: no code reaches twice MEASURED
        fields[Y + lane] = fields[Y + lane] & going | fields[HOME_Y + lane] & ~going
        fields[X + lane] = fields[X + lane] & going | fields[HOME_X + lane] & ~going
        fields[CODE + lane] = fields[CODE + lane] & going | fields[HOME_CODE + lane] & ~going
        fields[TAKEN + lane] &= going


@inline_helper_kernel
def _draw(moves: np.ndarray, fields: np.ndarray, states: np.ndarray, drawn: np.ndarray, busy: int) -> None:
    """Draw each walker's next move from the level of its cell."""
    for lane in range(busy):
        state = states[lane] = streams.advance(states[lane])
        luck = fields[MIRRORS + lane] = uint32(state >> uint64(61 - TABLE_BITS))
        level = fields[CODE + lane] & (NEAR_WALL - 1)  # which is 0 near a wall
        fields[ENTRY + lane] = uint32(level << TABLE_BITS) | uint32(luck >> 3)
    for lane in range(busy):
        drawn[lane] = moves[uint32(fields[ENTRY + lane])]


@inline_helper_kernel
def _move(fields: np.ndarray, halves: np.ndarray, busy: int, shape: tuple[int, int], max_steps: int) -> None:
    """Make the moves as if there were no edge or step limit. Those that may have met one end in the extra row."""
    height, width = uint32(shape[0]), uint32(shape[1])
    nx, extra_cell = uint32(width // CELLS), uint32(height * width)
    last_pixel = uint32(extra_cell // (CELLS * CELLS) - 1)  # a late walker may be outside, so it reads this one
    for lane in range(busy):
        dy, dx, steps = unpack(halves[2 * lane], halves[2 * lane + 1], fields[MIRRORS + lane])
        y, x, taken = int32(fields[Y + lane] + dy), int32(fields[X + lane] + dx), int32(fields[TAKEN + lane] + steps)
        row, column = uint32(uint32(y) // uint32(CELL)), uint32(uint32(x) // uint32(CELL))
        odd, late = (row >= height) | (column >= width) | (fields[CODE + lane] == NEAR_WALL), taken > int32(max_steps)
        cell = uint32(extra_cell + uint32(1)) if odd else uint32(row * width + column)
        pixel = uint32(uint32(row // uint32(CELLS)) * nx + uint32(column // uint32(CELLS)))
        fields[Y + lane], fields[X + lane], fields[TAKEN + lane] = y, x, taken
        fields[CELL_NUMBER + lane] = extra_cell if late else cell
        fields[PIXEL_NUMBER + lane] = last_pixel if late else pixel


@inline_helper_kernel
def _land(cells: np.ndarray, fields: np.ndarray, busy: int) -> uint64:
    """Look up each walker's cell, and return the set of lanes that need attention."""
    for lane in range(busy):
        fields[CODE + lane] = cells[uint32(fields[CELL_NUMBER + lane])]
    flagged = uint64(0)
    for lane in range(LANES):
        flagged |= uint64(fields[CODE + lane] >= MEASURED) << uint64(lane)
    return flagged


@helper_kernel
def _bounce(codes: np.ndarray, wrap_y: bool, wrap_x: bool, fields: np.ndarray, halves: np.ndarray, lane: int) -> None:
    """Make a lane's last move again, minding edges and walls."""
    dy, dx, _ = unpack(halves[2 * lane], halves[2 * lane + 1], fields[MIRRORS + lane])
    y, x = bounce(codes, wrap_y, wrap_x, fields[Y + lane] - dy, fields[X + lane] - dx, int64(dy), int64(dx))
    fields[Y + lane], fields[X + lane], fields[CODE + lane] = y, x, codes[y // CELL, x // CELL]
    fields[PIXEL_NUMBER + lane] = y // PIXEL * (codes.shape[1] // CELLS) + x // PIXEL


@helper_kernel
def _settle(codes: np.ndarray, fields: np.ndarray, lane: int, pixel: int) -> None:
    """Give a lane a pixel. Four cells meet at its centre, so away from walls the longest of their moves is safe."""
    nx = codes.shape[1] // CELLS
    y, x = pixel // nx * PIXEL + PIXEL // 2, pixel % nx * PIXEL + PIXEL // 2
    row, column = y // CELL, x // CELL
    best = codes[row, column]
    for code in (codes[row, column - 1], codes[row - 1, column], codes[row - 1, column - 1]):
        best = code if best < code < NEAR_WALL else best
    fields[HOME_Y + lane], fields[HOME_X + lane], fields[HOME_CODE + lane] = y, x, best
    fields[CODE + lane] = LATE  # as if a walk had just ended, so that the first one starts
