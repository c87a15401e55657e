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

from ..._numerics.covariance import Spectrum, lag_table
from ..._numerics.jit import inner_vector_kernel

FLOOR = 3e-6  # of the noise, against a variance of 1; bounds the solver's iterations on perfectly smooth fields


class Model(NamedTuple):
    """C + N in the form in which kernels look it up."""

    table: np.ndarray  # (y lags, x lags, memories, broad and fine, entries), as `lag_table` has it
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
    table = np.zeros((*whole.shape[:3], 2, whole.shape[3]))
    table[..., 0, :] = whole
    return Model(table, (torus[0], torus[1]), memories, points, np.ones(len(points)), noise)


@inner_vector_kernel
def covariances(
    model: Model,
    memories: np.ndarray,
    members: np.ndarray,
    frame: int,
    y: int,
    x: int,
    rho: float,
    out: np.ndarray,
    row: int,
) -> None:
    """Write c for one pixel and some measurements into a row of ``out`` for each component."""
    table, points, (height, width) = model.table, model.points, model.torus
    for j in range(len(members)):
        member = members[j]
        dy, dx, other = y - points[member, 1], x - points[member, 2], points[member, 0]
        sign = 1.0 if (dy < 0) == (dx < 0) else -1.0
        dy, dx = abs(dy), abs(dx)
        if 2 * dy > height:
            dy, sign = height - dy, -sign
        if 2 * dx > width:
            dx, sign = width - dx, -sign
        boost, entries, last = rho * model.roughness[member], table[np.uint64(dy), np.uint64(dx)], table.shape[4] - 1
        xx = xy = yy = 0.0
        memory = 0
        while memory < len(memories):  # too short a loop for the vectors that a range would get
            weight = memories[memory, frame, other]
            xx += weight * (entries[memory, 0, 0] + boost * entries[memory, 1, 0])
            xy += weight * (entries[memory, 0, last // 2] + boost * entries[memory, 1, last // 2])
            yy += weight * (entries[memory, 0, last] + boost * entries[memory, 1, last])
            memory += 1
        if last == 0:
            out[row, j] = xx
        else:
            out[row, 2 * j], out[row, 2 * j + 1] = xx, sign * xy
            out[row + 1, 2 * j], out[row + 1, 2 * j + 1] = sign * xy, yy


@inner_vector_kernel
def gather(model: Model, members: np.ndarray, matrix: np.ndarray) -> int:
    """Write the lower triangle of C + N for some measurements, whose components are adjacent rows, and return its size."""
    components, points = model.noise.shape[1], model.points
    for i in range(len(members)):
        member, row = members[i], components * i
        frame, y, x = np.int64(points[member, 0]), np.int64(points[member, 1]), np.int64(points[member, 2])
        covariances(model, model.memories, members[: i + 1], frame, y, x, model.roughness[member], matrix, row)
        for component in range(components):
            matrix[row + component, row + component] += model.noise[member, component]
    return components * len(members)
