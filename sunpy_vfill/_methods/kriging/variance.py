"""The error of the fill, from the measurements near each small tile of gaps."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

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
    tiles = _tiling(problem)
    searches = [
        (chosen, neighbours.tree(points[chosen], gaps.shape, problem.periodic), min(count, len(chosen)))
        for chosen, count in ((np.arange(len(points)), NEAR), (order[: len(points) // THINNING + 1], 3 * FAR // 2))
    ]
    result = np.zeros((model.noise.shape[1], *gaps.shape))

    def run(span: slice) -> None:
        centres = tiles[span, :2] + tiles[span, 2:] * (TILE - 1) / 2
        candidates = np.hstack([chosen[index.query(centres, range(1, k + 1))[1]] for chosen, index, k in searches])
        _tiles(model, gaps, roughness, tiles[span], candidates, result)

    problem.workers.map(run, spans(len(tiles), 256))
    return result


def _tiling(problem: Problem) -> np.ndarray:
    """Return each tile's top, left and stride. Far from any measurement, every second pixel tells the variance."""

    def any_in_blocks(pixels: np.ndarray, size: int) -> np.ndarray:
        for axis in (0, 1):
            pixels = np.logical_or.reduceat(pixels, np.arange(0, pixels.shape[axis], size), axis)
        return pixels

    wanted = any_in_blocks(problem.gaps, TILE)
    near = any_in_blocks(ndimage.maximum_filter(any_in_blocks(problem.measured, TILE), 3, mode="wrap"), 2)
    small = wanted & near.repeat(2, 0).repeat(2, 1)[: wanted.shape[0], : wanted.shape[1]]
    kinds = (small, 1), (any_in_blocks(wanted, 2) & ~near, 2)
    return np.vstack([np.insert(np.argwhere(chosen) * TILE * stride, 2, stride, axis=1) for chosen, stride in kinds])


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
    model: Model, gaps: np.ndarray, roughness: np.ndarray, tiles: np.ndarray, candidates: np.ndarray, out: np.ndarray
) -> None:
    components = len(out)
    members = np.empty(NEAR + FAR, np.int32)
    matrix = np.empty((components * len(members), components * len(members)))
    cross = np.zeros((len(matrix), components * TILE**2))  # a column for each pixel and component
    explained = np.empty(cross.shape[1])
    for tile in range(len(tiles)):
        count = 0
        for candidate in candidates[tile]:
            if count < len(members) and candidate not in members[:count]:
                members[count] = candidate
                count += 1
        size = dense.gather(model, members[:count], matrix)
        dense.factorise(matrix, size)
        top, left, stride = tiles[tile]
        pixels = [
            (y, x)
            for y in range(top, min(top + TILE * stride, gaps.shape[0]), stride)
            for x in range(left, min(left + TILE * stride, gaps.shape[1]), stride)
            if stride > 1 or gaps[y, x]
        ]
        for i in range(count):
            for j, (y, x) in enumerate(pixels):
                dense.put_block(model, members[i], y, x, roughness[y, x], cross, components * i, components * j)
        dense.explained_variance(matrix, size, cross, explained)
        for j, (y, x) in enumerate(pixels):
            for component in range(components):
                broad, fine = model.table[0, 0, 0, 2 * component], model.table[0, 0, 1, 2 * component]
                prior = broad + roughness[y, x] ** 2 * fine
                out[component, y : y + stride, x : x + stride] = max(prior - explained[components * j + component], 0)
