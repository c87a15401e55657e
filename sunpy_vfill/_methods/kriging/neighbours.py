"""An order of the measured pixels from coarse to fine, and each one's nearest predecessors."""

import numpy as np
from scipy.spatial import cKDTree

from ..base import Periodic
from ..workers import Workers, spans

CHUNK = 4096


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


def predecessors(
    points: np.ndarray, count: int, shape: tuple[int, ...], periodic: Periodic, workers: Workers
) -> np.ndarray:
    """Return (points, count + 1): for each point its nearest earlier ones, then itself, after -1 in unused places."""
    table = np.full((len(points), count + 1), -1, np.int32)
    table[:, -1] = np.arange(len(points))
    end = len(points)
    while end > 1:
        start, index = (2 * end // 3 if end > 4 * count else 0), tree(points[:end], shape, periodic)

        def search(span: slice, start: int = start, index: cKDTree = index) -> None:
            rows = np.arange(span.start, span.stop) + start
            found = index.query(points[rows], min(index.n, 3 * count // 2 if start else index.n))[1]
            earlier = found < rows[:, None]
            rank = np.cumsum(earlier, axis=1)
            row, column = np.nonzero(earlier & (rank <= count))
            table[rows[row], count - rank[row, column]] = found[row, column]

        workers.map(search, spans(end - start, CHUNK))
        end = start
    return table
