"""
The model of kriging (Rasmussen & Williams 2006, chapter 2).

A measurement y at place p is the flow v there, plus noise:

    y(p) = v(p) + noise(p),        cov(v(p), v(q)) = K_broad(p - q) + rho(p) rho(q) K_fine(p - q).

K_broad + K_fine is the fitted covariance K of `_numerics.covariance`, split by width. The roughness rho is about 1.
The noise is independent from pixel to pixel, with variances N: a fitted nugget, plus what the data states. With C the
covariance of v among the measurements, the estimate and its variance at a place p are

    v(p) = c(p)' (C + N)^-1 y,        var v(p) - c(p)' (C + N)^-1 c(p),

where c(p) holds the covariances of v(p) with the measurements.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import dense
from ..._numerics.covariance import Spectrum, lag_table
from ..._numerics.jit import helper_kernel, pasted_kernel
from ..._numerics.lanes import LANES, as_lanes, take, zeros

FLOOR = 3e-6  # of the noise, against a variance of 1; bounds the solver's iterations on perfectly smooth fields
FRAME, Y, X, PRESENT, RHO = range(5)  # what a kernel knows of a place


class Model(NamedTuple):
    """C + N in the form in which kernels look it up."""

    table: np.ndarray  # (y lags, x lags, memories, broad and fine, xx and xy and yy), as `lag_table` has it
    torus: tuple[int, int]
    memories: np.ndarray  # (memories, frames, frames)
    points: np.ndarray  # int32 (points, frame and y and x)
    roughness: np.ndarray  # rho, (points,)
    noise: np.ndarray  # N, (points, components)


def stationary(
    spectrum: Spectrum, torus: tuple[int, ...], memories: np.ndarray, points: np.ndarray, noise: np.ndarray
) -> Model:
    """Return the model whose fine part is empty."""
    whole = lag_table(spectrum, torus)
    table = np.zeros((*whole.shape[:3], 2, 3))
    table[..., 0, :] = whole
    return Model(table, (torus[0], torus[1]), memories, points, np.ones(len(points)), noise)


class Room(NamedTuple):
    """Room for eight neighbourhoods, one in each lane: some measurements, and then some other pixels."""

    members: np.ndarray  # the measurements' numbers
    places: np.ndarray  # (measurements and pixels, FRAME to RHO)
    matrix: np.ndarray  # their covariances with the measurements; the components of each are adjacent


def room_for(components: int, members: int, pixels: int = 0) -> Room:
    members += 1
    matrix = zeros(components * (members + pixels), components * members)
    return Room(np.empty((members, LANES), np.int64), zeros(members + pixels, RHO + 1), matrix)


@helper_kernel
def gather(points: np.ndarray, table: np.ndarray, start: int, components: int, room: Room) -> int:
    """
    Put the rows of a table of neighbours from ``start`` on into the lanes, and return the length of the longest.

    Shorter ones begin with members that are not present. One more of those may make the number of values even.
    """
    count, width = 0, table.shape[1]
    for row in range(start, min(start + LANES, len(table))):
        while count < width and table[row, width - 1 - count] >= 0:
            count += 1
    count += count * components % 2
    for i in range(count):
        for lane in range(LANES):
            member = table[min(start + lane, len(table) - 1), width - count + i] if count - i <= width else -1
            room.places[i, PRESENT, lane] = member >= 0
            point = room.members[i, lane] = max(member, 0)
            for axis in range(3):
                room.places[i, axis, lane] = points[point, axis]
    return count


@helper_kernel
def factorise(model: Model, memories: np.ndarray, room: Room, count: int, pixels: int) -> None:
    """
    Write the Cholesky factor L of C + N for the members, and below it L^-1 c for each pixel whose place follows theirs.

    c is of the part of the flow that has these memories. A member that is not present is independent of all else.
    """
    places, matrix, components = as_lanes(room.places), as_lanes(room.matrix), model.noise.shape[1]
    for i in range(count):
        for lane in range(LANES):
            room.places[i, RHO, lane] = model.roughness[room.members[i, lane]]
    for i in range(count + pixels):
        kept = model.memories if i < count else memories
        for j in range(min(i + 1, count)):
            xx, xy, yy = _covariance(model, kept, places[i], places[j])
            if components == 1:
                matrix[i, j] = xx
            else:
                matrix[2 * i, 2 * j], matrix[2 * i + 1, 2 * j + 1] = xx, yy
                matrix[2 * i, 2 * j + 1] = matrix[2 * i + 1, 2 * j] = xy
    for i in range(count):
        for component in range(components):
            value = components * i + component
            for lane in range(LANES):
                room.matrix[value, value, lane] += model.noise[room.members[i, lane], component]
    dense.factorise(matrix, components * count, components * (count + pixels))


@pasted_kernel
def _covariance(model: Model, memories: np.ndarray, here: np.ndarray, there: np.ndarray) -> tuple[float, float, float]:
    """Return the entries xx, xy and yy between two places."""
    table, height, width, frames = model.table, float(model.torus[0]), float(model.torus[1]), memories.shape[1]
    dy, dx = here[Y] - there[Y], here[X] - there[X]
    dy, dx = dy - height * round(dy * (1 / height)), dx - width * round(dx * (1 / width))  # the short way round
    lag = (abs(dy) * float(table.shape[1]) + abs(dx)) * (6.0 * len(memories))
    times, boost = here[FRAME] * float(frames) + there[FRAME], here[RHO] * there[RHO]
    xx = xy = yy = 0.0
    for memory in range(len(memories)):
        weight, broad, fine = there[PRESENT], 6 * memory, 6 * memory + 3
        if frames > 1:
            weight = weight * take(memories, times, memory * frames * frames)
        xx += weight * (take(table, lag, broad) + boost * take(table, lag, fine))
        xy += weight * (take(table, lag, broad + 1) + boost * take(table, lag, fine + 1))
        yy += weight * (take(table, lag, broad + 2) + boost * take(table, lag, fine + 2))
    return xx, xy * math.copysign(1.0, dy * dx), yy
