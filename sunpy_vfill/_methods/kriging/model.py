"""
The model of kriging (Rasmussen & Williams 2006, chapter 2).

A measurement y at place p is the flow v there, plus noise:

    y(p) = v(p) + noise(p),        cov(v(p), v(q)) = K_broad(p - q) + rho(p) rho(q) K_fine(p - q).

K_broad + K_fine is the fitted covariance K of `_numerics.covariance`, split by width. The roughness rho is 1 on average.
The noise is independent from pixel to pixel, with variances N: a fitted nugget, plus what the data states. With C the
covariance of v among the measurements, the estimate and its variance at a place p are

    v(p) = c(p)' (C + N)^-1 y,        var v(p) - c(p)' (C + N)^-1 c(p),

where c(p) holds the covariances of v(p) with the measurements.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics import dense
from ..._numerics.covariance import Spectrum, lag_table
from ..._numerics.jit import pasted_kernel, vector_helper_kernel

FLOOR = 3e-6  # of the noise, against a variance of 1; bounds the solver's iterations on perfectly smooth fields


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


def workspace(model: Model, members: int, others: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return room for the places, the rho and the covariances of some measurements and some other pixels."""
    count, components = members + others, model.noise.shape[1]
    return np.empty((count, 3), np.int64), np.empty(count), np.empty((components * count, components * members))


@pasted_kernel
def factorised(model: Model, row: np.ndarray, places: np.ndarray, rho: np.ndarray, matrix: np.ndarray) -> int:
    """Write the Cholesky factor of C + N for the measurements in a row of neighbours, and return how many those are."""
    count, components = np.int64(0), model.noise.shape[1]
    for member in row:
        if member >= 0:
            for axis in range(3):
                places[count, axis] = model.points[member, axis]
            rho[count] = model.roughness[member]
            count += 1
    covariances(model, model.memories, places, rho, np.int64(0), count, count, matrix)
    for i in range(count):
        for component in range(components):
            matrix[components * i + component, components * i + component] += model.noise[
                row[len(row) - count + i], component
            ]
    dense.factorise(matrix, components * count)
    return count


@vector_helper_kernel
def covariances(
    model: Model,
    memories: np.ndarray,
    places: np.ndarray,
    rho: np.ndarray,
    first: int,
    last: int,
    count: int,
    out: np.ndarray,
) -> None:
    """Write the covariances of some places with those before them among the first ``count``. Components are adjacent."""
    table, (height, width), paired = model.table, model.torus, model.noise.shape[1] == 2
    for i in range(np.uint64(first), np.uint64(last)):
        frame, y, x = np.uint64(places[i, 0]), places[i, 1], places[i, 2]
        for j in range(np.uint64(min(np.int64(i) + 1, count))):
            dy, dx, other = y - places[j, 1], x - places[j, 2], np.uint64(places[j, 0])
            odd = (dy < 0) ^ (dx < 0) ^ (2 * abs(dy) > height) ^ (2 * abs(dx) > width)
            row, column = np.uint64(min(abs(dy), height - abs(dy))), np.uint64(min(abs(dx), width - abs(dx)))
            boost, xx, xy, yy = rho[i] * rho[j], 0.0, 0.0, 0.0
            for memory in range(np.uint64(len(memories))):
                weight = memories[memory, frame, other]
                if weight == 0:
                    continue
                xx += weight * (table[row, column, memory, 0, 0] + boost * table[row, column, memory, 1, 0])
                xy += weight * (table[row, column, memory, 0, 1] + boost * table[row, column, memory, 1, 1])
                yy += weight * (table[row, column, memory, 0, 2] + boost * table[row, column, memory, 1, 2])
                if len(memories) == 1:  # which also keeps the compiler from vectorising so short a loop
                    break
            if paired:
                top, left, one = i + i, j + j, np.uint64(1)
                out[top, left], out[top + one, left + one] = xx, yy
                out[top, left + one] = out[top + one, left] = xy * (1 - 2 * odd)
            else:
                out[i, j] = xx
