"""The error of the fill, from the measurements near each small tile of gaps."""

from collections.abc import Callable

import numpy as np

from ..base import Problem
from ..jit import vector_kernel
from ..workers import spans
from . import dense, neighbours
from .covariance import Model
from .vecchia import Whitener

TILE = 4
NEAR, FAR = 20, 8  # measurements for a tile: the nearest, and the nearest of a thinned set, which lie on all sides
THINNING = 24
LEAST = 0.4  # of the calibration; below this the solver's own tolerance would be the larger error
BAND = 1.5  # the width, in the logarithm of variance, of the bands that are calibrated apart


def variances(problem: Problem, model: Model, roughness: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return the model's variance (components, y, x) at each gap given the measurements, without its own noise."""
    gaps, points = problem.gaps, model.points
    starts = [np.arange(0, size, TILE) for size in gaps.shape]
    corners = np.argwhere(np.logical_or.reduceat(np.logical_or.reduceat(gaps, starts[0], 0), starts[1], 1)) * TILE
    searches = [
        (chosen, neighbours.tree(points[chosen], gaps.shape, problem.periodic), min(count, len(chosen)))
        for chosen, count in ((np.arange(len(points)), NEAR), (order[: len(points) // THINNING + 1], 3 * FAR // 2))
    ]
    result = np.zeros((model.noise.shape[1], *gaps.shape))

    def run(span: slice) -> None:
        centres = corners[span] + (TILE - 1) / 2
        candidates = np.hstack([chosen[index.query(centres, range(1, k + 1))[1]] for chosen, index, k in searches])
        _tiles(model, gaps, roughness, corners[span], candidates, result)

    problem.workers.map(run, spans(len(corners), 512))
    return result


def calibration(whitener: Whitener, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """
    Return the factor on a standard deviation that makes 95% intervals hold 95%, as a function of the variance.

    It comes from measured pixels whose predictions from their predecessors had about the same variance. So the coarse
    start of the order calibrates deep gaps, and its fine end the shallow ones.
    """
    surprises, levels = np.abs(whitener.whiten(values)).ravel(), np.log(whitener.sequential_variances()).ravel()
    knots = np.arange(levels.min(), levels.max() + BAND, BAND)
    logs = np.zeros(len(knots))
    for index, knot in enumerate(knots):
        band = surprises[np.abs(levels - knot) < BAND]
        if len(band) > 5:
            factor = max(np.quantile(band, 0.95) / 1.96, LEAST)
            logs[index] = np.log(factor) * len(band) / (len(band) + 100)  # a thin band is trusted less
    return lambda variance: np.exp(np.interp(np.log(variance), knots, logs))


@vector_kernel
def _tiles(
    model: Model, gaps: np.ndarray, roughness: np.ndarray, corners: np.ndarray, candidates: np.ndarray, out: np.ndarray
) -> None:
    components = len(out)
    members = np.empty(NEAR + FAR, np.int32)
    matrix = np.empty((components * len(members), components * len(members)))
    cross = np.zeros((len(matrix), components * TILE**2))  # a column for each pixel and component
    explained = np.empty(cross.shape[1])
    for tile in range(len(corners)):
        count = 0
        for candidate in candidates[tile]:
            if count < len(members) and candidate not in members[:count]:
                members[count] = candidate
                count += 1
        size = dense.gather(model, members[:count], matrix)
        dense.factorise(matrix, size)
        top, left = corners[tile]
        pixels = [
            (y, x)
            for y in range(top, min(top + TILE, gaps.shape[0]))
            for x in range(left, min(left + TILE, gaps.shape[1]))
            if gaps[y, x]
        ]
        for i in range(count):
            for j, (y, x) in enumerate(pixels):
                dense.put_block(model, members[i], y, x, roughness[y, x], cross, components * i, components * j)
        dense.explained_variance(matrix, size, cross, explained)
        for j, (y, x) in enumerate(pixels):
            for component in range(components):
                broad, fine = model.table[0, 0, 0, 2 * component], model.table[0, 0, 1, 2 * component]
                prior = broad + roughness[y, x] ** 2 * fine
                out[component, y, x] = max(prior - explained[components * j + component], 0)
