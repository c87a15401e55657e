"""
The walks themselves.

Each of many lanes holds one gap pixel, and runs that pixel's walks one after another from the pixel's own stream.
All lanes make one move at a time, in short loops with no branch to guess, which the compiler turns into SIMD code.
The few that then need attention are handled one by one.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros
from numpy import int32, uint32, uint64

from ..._numerics.jit import inline_kernel, inner_kernel, kernel
from ..._numerics.workers import spans
from ..base import GappyFrame
from . import streams
from .edges import bounce
from .moves import CELL, CELLS, MEASURED, NEAR_WALL, PIXEL, TABLE_BITS, cell_codes, table, unpack

LANES = 64  # so that a set of lanes is the bits of one word

# The lanes' state is one flat array with these offsets, which shows the compiler that the fields do not overlap.
(
    Y,  # the walker's position
    X,
    CELL_NUMBER,
    TAKEN,  # its steps so far
    ENTRY,  # its next move's place in the table
    MIRRORS,  # and the random bits that mirror that move
    HOME_Y,  # where each walk starts
    HOME_X,
    HOME_CELL,
    LEFT,  # walks left
    SPARE,  # failures that the pixel can still afford
    JOB,  # the pixel's place among those to do
    END,
) = range(0, 13 * LANES, LANES)


class Lanes(NamedTuple):
    fields: np.ndarray
    codes: np.ndarray  # of the walkers' cells
    states: np.ndarray  # of the random streams
    drawn: np.ndarray  # the next moves


class Arena(NamedTuple):
    """Where walks run, and by which rules."""

    codes: np.ndarray
    wrap_y: bool
    wrap_x: bool
    moves: np.ndarray
    numbers: np.ndarray  # for each pixel: a measured one's row in values
    values: np.ndarray  # (measured pixels, components)
    walks: int
    needed: int
    max_steps: int
    key: uint64


def walk(frame: GappyFrame, chosen: np.ndarray, walks: int, needed: int, max_steps: int, sigma: float) -> np.ndarray:
    """Return the mean hit for each gap; NaN where it is not ``chosen``, or fewer than ``needed`` walks succeed."""
    codes = cell_codes(frame, sigma)
    numbers = np.cumsum(frame.measured, dtype=int32) - 1
    values = np.ascontiguousarray(frame.values.T)
    key = frame.seed.generate_state(1, uint64)[0]
    arena = Arena(codes, *frame.periodic, table(sigma), numbers, values, walks, needed, max_steps, key)
    pixels, chosen = np.flatnonzero(frame.gaps), chosen[frame.gaps]
    means = np.full((values.shape[1], len(pixels)), np.nan)

    def run(span: slice) -> None:
        todo = np.flatnonzero(chosen[span])
        means[:, span.start + todo] = _walk_pixels(arena, pixels[span][todo], frame.workers.stop).T

    frame.workers.map(run, spans(len(pixels), int(np.clip(len(pixels) // 16, LANES, 128 * LANES))), report=True)
    return means


@kernel
def _walk_pixels(arena: Arena, pixels: np.ndarray, stop: np.ndarray) -> np.ndarray:
    totals, cells = np.zeros((len(pixels), arena.values.shape[1])), arena.codes.ravel()
    lanes = Lanes(np.zeros(END, int32), np.zeros(LANES, np.uint8), np.zeros(LANES, uint64), np.zeros(LANES, np.int64))
    fields, code_words = lanes.fields, lanes.codes.view(uint64)
    fields[JOB : JOB + LANES] = -1
    busy, waiting, finished = LANES, 0, ~uint64(0)
    while not stop[0]:
        while finished:  # from the top, so that a lane that is moved down is never a finished one
            lane = 63 - np.int64(leading_zeros(finished))
            finished ^= uint64(1) << uint64(lane)
            if fields[JOB + lane] >= 0:
                hits = arena.needed + fields[SPARE + lane]
                totals[fields[JOB + lane]] /= hits if hits >= arena.needed else np.nan
            if waiting < len(pixels):
                _settle(arena, cells, lanes, lane, waiting, pixels[waiting])
                waiting += 1
            else:
                busy -= 1
                _move_lane(lanes, busy, lane)
        if not busy:
            break
        finished = _run(arena, cells, lanes, code_words, busy, totals, stop)
    return totals


@inner_kernel
def _run(
    arena: Arena,
    cells: np.ndarray,
    lanes: Lanes,
    code_words: np.ndarray,
    busy: int,
    totals: np.ndarray,
    stop: np.ndarray,
) -> uint64:
    """Walk until some pixels are finished, and return the set of their lanes."""
    finished = uint64(0)
    while not stop[0]:
        _draw(arena, lanes, busy)
        finished |= _mend(arena, lanes, _move(arena, lanes, busy))
        _land(cells, lanes, busy)
        finished |= _take_hits(arena, cells, lanes, _on_measured(code_words), totals)
        if finished:
            break
    return finished


@inline_kernel
def _move(arena: Arena, lanes: Lanes, busy: int) -> uint64:
    """Make the moves as if there were no edge or step limit, and return the set of lanes that may have met one."""
    fields, height, width, unusual = lanes.fields, uint32(arena.codes.shape[0]), uint32(arena.codes.shape[1]), uint64(0)
    for lane in range(busy):
        dy, dx, steps = unpack(lanes.drawn[lane], fields[MIRRORS + lane])
        y, x, taken = int32(fields[Y + lane] + dy), int32(fields[X + lane] + dx), int32(fields[TAKEN + lane] + steps)
        row, column = uint32(uint32(y) // uint32(CELL)), uint32(uint32(x) // uint32(CELL))
        odd = (row >= height) | (column >= width) | (lanes.codes[lane] == NEAR_WALL) | (taken > int32(arena.max_steps))
        fields[Y + lane], fields[X + lane], fields[TAKEN + lane] = y, x, taken
        fields[CELL_NUMBER + lane] = row * width + column
        unusual |= uint64(odd) << uint64(lane)
    return unusual


@inline_kernel
def _mend(arena: Arena, lanes: Lanes, unusual: uint64) -> uint64:
    """End the walks that ran out of steps, and bounce the others. Return the set of finished lanes."""
    fields, finished = lanes.fields, uint64(0)
    while unusual:
        lane = np.int64(trailing_zeros(unusual))
        unusual &= unusual - uint64(1)
        if fields[TAKEN + lane] > arena.max_steps:
            fields[SPARE + lane] -= 1
            finished |= uint64(_go_home(fields, lane) | (fields[SPARE + lane] < 0)) << uint64(lane)
        else:
            dy, dx, _ = unpack(lanes.drawn[lane], fields[MIRRORS + lane])
            y, x = fields[Y + lane] - dy, fields[X + lane] - dx
            y, x = bounce(arena.codes, arena.wrap_y, arena.wrap_x, y, x, int(dy), int(dx))
            fields[Y + lane], fields[X + lane] = y, x
            fields[CELL_NUMBER + lane] = y // CELL * arena.codes.shape[1] + x // CELL
    return finished


@inline_kernel
def _land(cells: np.ndarray, lanes: Lanes, busy: int) -> None:
    for lane in range(busy):
        lanes.codes[lane] = cells[uint32(lanes.fields[CELL_NUMBER + lane])]


@inline_kernel
def _draw(arena: Arena, lanes: Lanes, busy: int) -> None:
    """Draw each walker's next move from the level of its cell."""
    for lane in range(busy):
        state = lanes.states[lane] = streams.advance(lanes.states[lane])
        level, luck = lanes.codes[lane] % NEAR_WALL, int32(state >> uint64(64 - TABLE_BITS))
        lanes.fields[ENTRY + lane] = (level << TABLE_BITS) + luck
        lanes.fields[MIRRORS + lane] = state >> uint64(61 - TABLE_BITS)
    for lane in range(busy):
        lanes.drawn[lane] = arena.moves[uint32(lanes.fields[ENTRY + lane])]


@inline_kernel
def _on_measured(code_words: np.ndarray) -> uint64:
    """Return the set of lanes on a measured pixel. One product gathers that bit from each of a word's eight codes."""
    found = uint64(0)
    for word in range(LANES // 8):
        flags = (code_words[word] // uint64(MEASURED)) & uint64(0x0101010101010101)
        found |= ((flags * uint64(0x0102040810204080)) >> uint64(56)) << uint64(8 * word)
    return found


@inline_kernel
def _take_hits(arena: Arena, cells: np.ndarray, lanes: Lanes, landed: uint64, totals: np.ndarray) -> uint64:
    """Add the values that were hit, and start those lanes' next walks. Return the set of finished lanes."""
    fields, values, nx, finished = lanes.fields, arena.values, arena.codes.shape[1] // CELLS, uint64(0)
    while landed:
        lane = np.int64(trailing_zeros(landed)) & (LANES - 1)
        landed &= landed - uint64(1)
        source = uint32(arena.numbers[uint32(fields[Y + lane] // PIXEL * nx + fields[X + lane] // PIXEL)])
        job = uint32(fields[JOB + lane])
        totals[job, 0] += values[source, 0]
        if values.shape[1] == 2:
            totals[job, 1] += values[source, 1]
        finished |= uint64(_go_home(fields, lane)) << uint64(lane)
        lanes.codes[lane] = cells[uint32(fields[HOME_CELL + lane])]
    return finished


@inline_kernel
def _go_home(fields: np.ndarray, lane: int) -> bool:
    """Start a new walk, and tell whether the pixel has had all of its own."""
    fields[Y + lane], fields[X + lane] = fields[HOME_Y + lane], fields[HOME_X + lane]
    fields[CELL_NUMBER + lane], fields[TAKEN + lane] = fields[HOME_CELL + lane], 0
    fields[LEFT + lane] -= 1
    return fields[LEFT + lane] == 0


@inner_kernel
def _settle(arena: Arena, cells: np.ndarray, lanes: Lanes, lane: int, job: int, pixel: int) -> None:
    """Give a lane a pixel. Four cells meet at its centre, so away from walls the longest of their moves is safe."""
    fields, width = lanes.fields, arena.codes.shape[1]
    row, column = divmod(pixel, width // CELLS)
    y, x = row * PIXEL + PIXEL // 2, column * PIXEL + PIXEL // 2
    best = own = y // CELL * width + x // CELL
    for cell in (own - 1, own - width, own - width - 1):
        best = cell if cells[best] < cells[cell] < NEAR_WALL else best
    fields[HOME_Y + lane], fields[HOME_X + lane], fields[HOME_CELL + lane], fields[JOB + lane] = y, x, best, job
    fields[LEFT + lane], fields[SPARE + lane] = arena.walks + 1, arena.walks - arena.needed
    lanes.states[lane] = streams.start(arena.key, pixel)
    _go_home(fields, lane)
    lanes.codes[lane] = cells[best]


@inner_kernel
def _move_lane(lanes: Lanes, old: int, new: int) -> None:
    for field in range(0, END, LANES):
        lanes.fields[field + new] = lanes.fields[field + old]
    lanes.codes[new], lanes.states[new] = lanes.codes[old], lanes.states[old]
