"""An order of the measured pixels from coarse to fine, and each one's nearest predecessors."""

from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from ..._numerics.jit import inner_kernel
from ..._numerics.workers import spans
from ..base import GappyFrame, Periodic

CHUNK = 2048


def coarse_to_fine(measured: np.ndarray) -> np.ndarray:
    """Return an order of the measured pixels in which any leading part is spread evenly over them."""
    y, x = np.nonzero(measured)
    luck = np.random.default_rng(0).permutation(len(y))  # fixed, so that the fill does not depend on the user's seed
    level = np.zeros(len(y), np.int8)
    survivors, size = np.argsort(luck), 2
    while len(survivors) > 1:
        # Each block of this size promotes the pixel that is nearest to its centre.
        (row, down), (column, across) = np.divmod(y[survivors], size), np.divmod(x[survivors], size)
        nearest_first = np.argsort((2 * down - size) ** 2 + (2 * across - size) ** 2, kind="stable")
        _, first = np.unique((row * measured.shape[1] + column)[nearest_first], return_index=True)
        survivors = survivors[np.sort(nearest_first[first])]
        level[survivors] += 1
        size *= 2
    return np.lexsort((luck, -level))


def tree(points: np.ndarray, shape: tuple[int, ...], periodic: Periodic) -> cKDTree:
    """Index points for searches, which wrap where the image does."""
    box = np.multiply(shape, periodic) if any(periodic) else None
    return cKDTree(points, boxsize=box, balanced_tree=False, compact_nodes=False)


def predecessors(frame: GappyFrame, points: np.ndarray, order: np.ndarray, count: int) -> np.ndarray:
    """
    Return (points, count + 1): for each point its nearest earlier ones, then itself, after -1 in unused places.

    Points stay in row order, here and everywhere, which keeps neighbours close in memory.
    """
    table = np.full((len(points), count + 1), -1, np.int32)
    table[:, -1] = np.arange(len(points))
    rank, end = np.argsort(order).astype(np.int32), len(points)
    while end > 1:
        start, known = (3 * end // 4 if end > 4 * count else 0), np.flatnonzero(rank < end)
        index, todo = tree(points[known], frame.gaps.shape, frame.periodic), known[rank[known] >= start]
        search = partial(_search, table, points, rank, known, index, min(end, 5 * count // 4 + 1) if start else end)
        frame.workers.map(search, [todo[span] for span in spans(len(todo), CHUNK)])
        end = start
    return table


def _search(
    table: np.ndarray, points: np.ndarray, rank: np.ndarray, known: np.ndarray, index: cKDTree, k: int, rows: np.ndarray
) -> None:
    _keep_earlier(table, rank, rows, known[index.query(points[rows], k)[1]])


@inner_kernel
def _keep_earlier(table: np.ndarray, rank: np.ndarray, rows: np.ndarray, found: np.ndarray) -> None:
    for number, point in enumerate(rows):
        place = table.shape[1] - 1
        for other in found[number]:
            if place and rank[other] < rank[point]:
                place -= 1
                table[point, place] = other
