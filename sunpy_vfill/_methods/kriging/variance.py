"""The variance of the estimate, from the measurements near each small tile of pixels."""

import numpy as np
from scipy import ndimage

from ..._numerics import dense
from ..._numerics.jit import inner_vector_kernel
from ..._numerics.workers import spans
from .blocks import block_sums
from .model import Model, covariances, gather
from .neighbours import REACH, Pyramid, Wish

TILE = 4
NEAR, FAR = 20, 8  # measurements for a tile: the nearest, and the nearest of a thinned set, which lie on all sides
ACROSS = [Wish(count, sign * lag) for lag, count in ((1, 3), (2, 1), (4, 1)) for sign in (-1, 1)]
CHECKED, MORE = 128, 3  # tiles that are redone, and with how many times the measurements


def variances(
    pyramid: Pyramid, model: Model, memories: np.ndarray, frame: int, wanted: np.ndarray, roughness: np.ndarray
) -> np.ndarray:
    """Return the variance (components, wanted pixels) of the part of one frame's flow that has these memories."""
    components = model.noise.shape[1]
    tiles = _tiling(wanted, pyramid.blocks[frame, : wanted.size].reshape(wanted.shape) >= 0)

    def image(tiles: np.ndarray, more: int) -> np.ndarray:
        result = np.zeros((components, *wanted.shape), np.float32)
        centres = np.minimum(tiles[:, :2] + tiles[:, 2:] * TILE // 2, np.array(wanted.shape) - 1)
        wishes = [wish._replace(count=more * wish.count) for wish in (Wish(NEAR), Wish(FAR, coarser=2), *ACROSS)]
        members = pyramid.near(
            np.insert(centres, 0, frame, axis=1), _present(pyramid, frame, wishes), REACH * min(more, 2)
        )
        size, pixels = components * members.shape[1], components * TILE**2

        def run(span: slice) -> None:
            scratch = np.empty((size, size)), np.zeros((pixels, size)), np.empty((size, pixels)), np.empty(pixels)
            _tiles(model, memories, frame, roughness, tiles[span], members[span], *scratch, result)

        pyramid.workers.map(run, spans(len(tiles), 256 // more**2))
        return result

    # The estimate draws on all measurements, so on a smooth field it does better than a tile's few. Some tiles are
    # redone with many more, to see by how much at each size of variance.
    quick = image(tiles, 1)
    checked = np.random.default_rng(0).permutation(len(tiles))[: min(CHECKED, len(tiles) // 16 + 8)]
    thorough = image(tiles[checked], MORE)
    y, x = np.nonzero(wanted & (thorough[0] > 0))
    levels, gains = np.log(quick[:, y, x]).ravel(), np.log(thorough[:, y, x] / quick[:, y, x]).ravel()
    knots = np.arange(levels.min(), levels.max() + 1)
    weights = np.exp(-np.abs(levels - knots[:, None]) * 2)
    result = np.array([part[wanted] for part in quick])
    for row in result:
        row *= np.exp(np.interp(np.log(row), knots, (weights * gains).sum(axis=1) / weights.sum(axis=1)))
    return result


def _present(pyramid: Pyramid, frame: int, wishes: list[Wish]) -> list[Wish]:
    """Return the wishes, with those for a frame that has no measurement passed on to the nearest that have."""
    if pyramid.blocks[frame, -1] >= 0:
        return wishes
    lags = sorted(np.flatnonzero(pyramid.blocks[:, -1] >= 0) - frame, key=abs)[:4]
    return [Wish(wishes[0].count * 3 // (4 + 3 * (rank // 2)), int(lag)) for rank, lag in enumerate(lags)]


def _tiling(wanted: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Return each tile's top, left and stride. Far from any measurement, every second pixel tells the variance."""
    needed = block_sums(wanted, TILE) > 0
    near = block_sums(ndimage.maximum_filter(block_sums(measured, TILE), 3, mode="wrap"), 2) > 0
    near |= not near.any()
    small = needed & near.repeat(2, 0).repeat(2, 1)[: needed.shape[0], : needed.shape[1]]
    kinds = (small, 1), ((block_sums(needed, 2) > 0) & ~near, 2)
    return np.vstack([np.insert(np.argwhere(chosen) * TILE * stride, 2, stride, axis=1) for chosen, stride in kinds])


@inner_vector_kernel
def _tiles(
    model: Model,
    memories: np.ndarray,
    frame: int,
    roughness: np.ndarray,
    tiles: np.ndarray,
    members: np.ndarray,
    matrix: np.ndarray,
    rows: np.ndarray,
    cross: np.ndarray,
    explained: np.ndarray,
    out: np.ndarray,
) -> None:
    components, height, width = out.shape
    for tile in range(len(tiles)):
        first = 0
        while members[tile, first] < 0:
            first += 1
        near, top, left, stride = members[tile, first:], tiles[tile, 0], tiles[tile, 1], tiles[tile, 2]
        size = gather(model, near, matrix)
        dense.factorise(matrix, size)
        for pixel in range(TILE**2):
            y, x = min(top + pixel // TILE * stride, height - 1), min(left + pixel % TILE * stride, width - 1)
            covariances(model, memories, near, frame, y, x, roughness[y, x], rows, components * pixel)
        for i in range(size):
            for j in range(len(rows)):
                cross[i, j] = rows[j, i]
        dense.explained_variance(matrix, size, cross, explained)
        for y in range(top, min(top + TILE * stride, height)):
            for x in range(left, min(left + TILE * stride, width)):
                down, across = (y - top) // stride, (x - left) // stride
                boost = roughness[top + down * stride, left + across * stride] ** 2
                for component in range(components):
                    left_over = -explained[components * (down * TILE + across) + component]
                    for memory in range(len(memories)):
                        entries = model.table[0, 0, memory]
                        left_over += memories[memory, frame, frame] * (
                            entries[0, 2 * component] + boost * entries[1, 2 * component]
                        )
                    out[component, y, x] = max(left_over, 1e-12)
