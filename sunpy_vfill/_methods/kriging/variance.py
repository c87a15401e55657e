"""The error of the fill, from the measurements near each small tile of gaps."""

import numpy as np
from scipy import ndimage

from ..._numerics.jit import vector_kernel
from ..._numerics.workers import spans
from ..base import GappyFrame
from . import dense, neighbours
from .blocks import block_sums
from .covariance import Model

TILE = 4
NEAR, FAR = 20, 8  # measurements for a tile: the nearest, and the nearest of a thinned set, which lie on all sides
THINNING = 24
CHECKED, MANY = 128, (72, 24)  # tiles that are redone, and their near and far measurements


def variances(
    frame: GappyFrame, model: Model, roughness: np.ndarray, nugget: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Return the model's variance (components, gaps) given the measurements, the gaps' own noise included."""
    gaps, points, tiles = frame.gaps, model.points, _tiling(frame)
    sets = np.arange(len(points)), order[: len(points) // THINNING + 1]
    trees = [neighbours.tree(points[chosen], gaps.shape, frame.periodic) for chosen in sets]

    def image(tiles: np.ndarray, near: int, far: int, chunk: int) -> np.ndarray:
        result = np.zeros((len(nugget), *gaps.shape), np.float32)

        def run(span: slice) -> None:
            centres = tiles[span, :2] + tiles[span, 2:] * (TILE - 1) / 2
            found = [
                chosen[tree.query(centres, range(1, min(count, len(chosen)) + 1))[1]]
                for chosen, tree, count in zip(sets, trees, (near, 3 * far // 2))
            ]
            _tiles(model, nugget, gaps, roughness, tiles[span], np.hstack(found), near + far, result)

        frame.workers.map(run, spans(len(tiles), chunk))
        return result

    # The fill draws on all measurements, so on a smooth field it does better than a tile's few. Some tiles are redone
    # with many more, to see by how much at each size of variance.
    quick = image(tiles, NEAR, FAR, 256)
    thorough = image(tiles[np.random.default_rng(0).permutation(len(tiles))[:CHECKED]], *MANY, 16)
    y, x = np.nonzero(gaps & (thorough[0] > 0))
    levels, gains = np.log(quick[:, y, x]).ravel(), np.log(thorough[:, y, x] / quick[:, y, x]).ravel()
    knots = np.arange(levels.min(), levels.max() + 1)
    weights = np.exp(-np.abs(levels - knots[:, None]) * 2)
    result = quick[:, gaps].astype(float)
    for row in result:
        row *= np.exp(np.interp(np.log(row), knots, (weights * gains).sum(axis=1) / weights.sum(axis=1)))
    return result


def _tiling(frame: GappyFrame) -> np.ndarray:
    """Return each tile's top, left and stride. Far from any measurement, every second pixel tells the variance."""
    wanted = block_sums(frame.gaps, TILE) > 0
    near = block_sums(ndimage.maximum_filter(block_sums(frame.measured, TILE), 3, mode="wrap"), 2) > 0
    small = wanted & near.repeat(2, 0).repeat(2, 1)[: wanted.shape[0], : wanted.shape[1]]
    kinds = (small, 1), ((block_sums(wanted, 2) > 0) & ~near, 2)
    return np.vstack([np.insert(np.argwhere(chosen) * TILE * stride, 2, stride, axis=1) for chosen, stride in kinds])


@vector_kernel
def _tiles(
    model: Model,
    nugget: np.ndarray,
    gaps: np.ndarray,
    roughness: np.ndarray,
    tiles: np.ndarray,
    candidates: np.ndarray,
    most: int,
    out: np.ndarray,
) -> None:
    components = len(out)
    members = np.empty(most, np.int32)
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
                squared = roughness[y, x] ** 2
                left_over = max(broad + squared * fine - explained[components * j + component], 0)
                out[component, y : y + stride, x : x + stride] = left_over + squared * nugget[component]
