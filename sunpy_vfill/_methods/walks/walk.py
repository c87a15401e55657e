"""
The walks themselves.

Each of many lanes holds one gap pixel, and runs that pixel's walks one after another from the pixel's own stream.
All lanes make one move at a time, in short loops with no branch to guess, which the compiler turns into SIMD code.
"""

from typing import NamedTuple

import numpy as np
from numpy import int32, uint32, uint64

from ..base import Problem
from ..jit import inner_kernel, kernel
from ..workers import spans
from . import streams
from .edges import bounce
from .moves import CELL, CELLS, MEASURED, NEAR_WALL, PIXEL, TABLE_BITS, cell_codes, table, unpack

LANES = 64
BATCH = 111  # a lane sums its hits after this many walks; lists a power of two long would collide in the cache

# The lanes' state is one flat array with these offsets, which shows the compiler that the fields do not overlap.
(
    Y,  # the walker's position
    X,
    CODE,  # the code of its cell
    TAKEN,  # its steps so far
    HOME_Y,  # where each walk starts
    HOME_X,
    HOME_CODE,
    LEFT,  # walks left in this batch
    SPARE,  # failures that the pixel can still afford
    NEXT_HIT,  # the free place in the list of hits
    LOOKUP,  # scratch: an index into the table or the cells
    STRAYED,  # scratch: whether the move met an edge or a wall
    END,
) = range(0, 13 * LANES, LANES)


class Arena(NamedTuple):
    """Where walks run, and by which rules."""

    codes: np.ndarray
    wrap_y: bool
    wrap_x: bool
    moves: np.ndarray
    numbers: np.ndarray  # (y, x): a measured pixel's row in values
    values: np.ndarray  # (measured pixels, components)
    walks: int
    needed: int
    max_steps: int
    key: uint64


def walk(problem: Problem, chosen: np.ndarray, walks: int, needed: int, max_steps: int, sigma: float) -> np.ndarray:
    """Return the mean hit for each gap; NaN where it is not ``chosen``, or fewer than ``needed`` walks succeed."""
    codes = cell_codes(problem, sigma)
    numbers = np.cumsum(problem.measured, dtype=int32).reshape(problem.measured.shape) - 1
    values = np.ascontiguousarray(problem.values.T)
    key = problem.seed.generate_state(1, uint64)[0]
    arena = Arena(codes, *problem.periodic, table(sigma), numbers, values, walks, needed, max_steps, key)
    pixels, chosen = np.flatnonzero(problem.gaps), chosen[problem.gaps]
    means = np.full((values.shape[1], len(pixels)), np.nan)

    def run(span: slice) -> None:
        todo = np.flatnonzero(chosen[span])
        means[:, span.start + todo] = _walk_pixels(arena, pixels[span][todo], problem.workers.stop).T

    problem.workers.map(run, spans(len(pixels), int(np.clip(len(pixels) // 16, LANES, 128 * LANES))), report=True)
    return means


@kernel
def _walk_pixels(arena: Arena, pixels: np.ndarray, stop: np.ndarray) -> np.ndarray:
    codes, moves, numbers, values = arena.codes, arena.moves, arena.numbers, arena.values
    cells = codes.ravel()
    totals = np.zeros((len(pixels), values.shape[1]))
    started, succeeded = np.zeros(len(pixels), np.int64), np.zeros(len(pixels), np.int64)
    lanes, states, drawn = np.zeros(END, int32), np.zeros(LANES, uint64), np.zeros(LANES, np.int64)
    hits = np.zeros(LANES * (BATCH + 1), int32)
    held, first_hit = np.full(LANES, -1), np.arange(LANES) * (BATCH + 1)
    busy, waiting = LANES, 0
    while busy and not stop[0]:
        for lane in range(busy - 1, -1, -1):
            if lanes[LEFT + lane] > 0 and lanes[SPARE + lane] >= 0:
                continue
            job = held[lane]
            if job >= 0:
                _add_hits(hits, first_hit[lane], lanes[NEXT_HIT + lane], numbers, values, totals, job)
                succeeded[job] += lanes[NEXT_HIT + lane] - first_hit[lane]
            if job < 0 or started[job] == arena.walks or lanes[SPARE + lane] < 0:
                if waiting == len(pixels):  # no pixel is left for this lane, so the last busy one moves into it
                    busy -= 1
                    for field in range(0, END, LANES):
                        lanes[field + lane] = lanes[field + busy]
                    states[lane], held[lane], first_hit[lane] = states[busy], held[busy], first_hit[busy]
                    continue
                job = held[lane] = waiting
                waiting += 1
                states[lane] = streams.start(arena.key, pixels[job])
                _settle(lanes, lane, pixels[job] // numbers.shape[1], pixels[job] % numbers.shape[1], codes)
                lanes[SPARE + lane] = arena.walks - arena.needed
            lanes[LEFT + lane] = min(BATCH, arena.walks - started[job])
            lanes[NEXT_HIT + lane] = first_hit[lane]
            started[job] += lanes[LEFT + lane]
        while busy and not stop[0]:
            _draw(lanes, states, moves, drawn, busy)
            if _move(lanes, drawn, codes.shape[0], codes.shape[1], busy):
                _return_strays(lanes, drawn, codes, arena.wrap_y, arena.wrap_x, busy)
            _land(lanes, cells, hits, busy)
            if _end_walks(lanes, arena.max_steps, busy):
                break
    for job in range(len(pixels)):
        for component in range(values.shape[1]):
            totals[job, component] /= succeeded[job] if succeeded[job] >= arena.needed else np.nan
    return totals


@inner_kernel
def _settle(lanes: np.ndarray, lane: int, row: int, column: int, codes: np.ndarray) -> None:
    """Put a lane's walker at the centre of a pixel."""
    y, x = row * PIXEL + PIXEL // 2, column * PIXEL + PIXEL // 2
    lanes[Y + lane] = lanes[HOME_Y + lane] = y
    lanes[X + lane] = lanes[HOME_X + lane] = x
    lanes[CODE + lane] = lanes[HOME_CODE + lane] = codes[y // CELL, x // CELL]
    lanes[TAKEN + lane] = 0


@inner_kernel
def _draw(lanes: np.ndarray, states: np.ndarray, moves: np.ndarray, drawn: np.ndarray, busy: int) -> None:
    """Draw a move for each walker from the level of its cell."""
    for lane in range(busy):
        state = states[lane] = streams.advance(states[lane])
        level = lanes[CODE + lane] % NEAR_WALL
        lanes[LOOKUP + lane] = (level << TABLE_BITS) + int32(state >> uint64(64 - TABLE_BITS))
    for lane in range(busy):
        drawn[lane] = moves[uint32(lanes[LOOKUP + lane])]


@inner_kernel
def _move(lanes: np.ndarray, drawn: np.ndarray, height: int, width: int, busy: int) -> bool:
    """Make the moves as if there were no edge, and tell whether any walker strayed."""
    any_strayed = int32(0)
    for lane in range(busy):
        dy, dx, steps = unpack(drawn[lane])
        y, x = int32(lanes[Y + lane] + dy), int32(lanes[X + lane] + dx)
        row, column = uint32(uint32(y) // uint32(CELL)), uint32(uint32(x) // uint32(CELL))
        strayed = int32((row >= uint32(height)) | (column >= uint32(width)) | (lanes[CODE + lane] == NEAR_WALL))
        lanes[Y + lane], lanes[X + lane], lanes[STRAYED + lane] = y, x, strayed
        lanes[LOOKUP + lane] = row * uint32(width) + column
        lanes[TAKEN + lane] += steps
        any_strayed = int32(any_strayed | strayed)
    return any_strayed != 0


@inner_kernel
def _return_strays(
    lanes: np.ndarray, drawn: np.ndarray, codes: np.ndarray, wrap_y: bool, wrap_x: bool, busy: int
) -> None:
    for lane in range(busy):
        if lanes[STRAYED + lane]:
            dy, dx, _ = unpack(drawn[lane])
            y, x = bounce(codes, wrap_y, wrap_x, lanes[Y + lane] - dy, lanes[X + lane] - dx, int(dy), int(dx))
            lanes[Y + lane], lanes[X + lane] = y, x
            lanes[LOOKUP + lane] = y // CELL * codes.shape[1] + x // CELL


@inner_kernel
def _land(lanes: np.ndarray, cells: np.ndarray, hits: np.ndarray, busy: int) -> None:
    """Look up each walker's cell. Every position is listed as a hit, and overwritten next time unless it is one."""
    for lane in range(busy):
        cell = uint32(lanes[LOOKUP + lane])
        lanes[CODE + lane] = cells[cell]
        hits[uint32(lanes[NEXT_HIT + lane])] = cell


@inner_kernel
def _end_walks(lanes: np.ndarray, max_steps: int, busy: int) -> bool:
    """Count hits and failures, send those walkers home, and tell whether any lane has finished its batch."""
    finished = int32(0)
    for lane in range(busy):
        y, x, code, taken = lanes[Y + lane], lanes[X + lane], lanes[CODE + lane], lanes[TAKEN + lane]
        home_y, home_x, home_code = lanes[HOME_Y + lane], lanes[HOME_X + lane], lanes[HOME_CODE + lane]
        failed = taken > int32(max_steps)
        ended = failed | (code == MEASURED)
        left, spare = int32(lanes[LEFT + lane] - ended), int32(lanes[SPARE + lane] - failed)
        lanes[LEFT + lane], lanes[SPARE + lane] = left, spare
        lanes[NEXT_HIT + lane] += ended ^ failed
        lanes[Y + lane], lanes[X + lane] = (home_y if ended else y), (home_x if ended else x)
        lanes[CODE + lane], lanes[TAKEN + lane] = (home_code if ended else code), (int32(0) if ended else taken)
        finished = int32(finished | int32((left == 0) | (spare < 0)))
    return finished != 0


@inner_kernel
def _add_hits(
    hits: np.ndarray, first: int, end: int, numbers: np.ndarray, values: np.ndarray, totals: np.ndarray, job: int
) -> None:
    width = uint32(numbers.shape[1] * CELLS)
    for hit in range(first, end):
        cell = uint32(hits[hit])
        hits[hit] = numbers[cell // width // uint32(CELLS), cell % width // uint32(CELLS)]
    for component in range(values.shape[1]):
        total = 0.0
        for hit in range(first, end):
            total += values[uint32(hits[hit]), component]
        totals[job, component] += total
