"""A safe way into pyflct."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from .._coordinates import from_nearest
from .._notices import require

TILE = 256  # pixels; bounds the time between chances for Ctrl-C


def find_shifts(
    first: np.ndarray, second: np.ndarray, sigma: float, kr: float | None, threshold: float, result: np.ndarray
) -> Iterator[float]:
    """
    Write the shifts (2, y, x) in pixels, NaN where nothing was tracked, and yield the share that is done.

    pyflct is right only for square images. A vector depends only on the pixels in its own window, so overlapping square
    tiles give what FLCT gives for the whole image, without the false edge that padding would add.
    """
    pyflct = require("pyflct", "track")
    images, shape = np.array([first, second]), first.shape
    missing = np.isnan(images).any(axis=0)
    result[:] = np.nan
    if missing.all():
        return
    wanted = np.abs(images.mean(axis=0)) >= threshold
    if missing.any():  # a NaN spoils every window that holds it, and so would the edge of a patch that stands still
        images = from_nearest(images, missing)
        wanted &= ndimage.distance_transform_edt(~missing) > 2 * sigma
    margin = int(np.ceil(3 * sigma)) + 2
    side = shape[0] if shape[0] == shape[1] <= TILE else max(min(*shape, max(TILE, 8 * margin)), 3 * margin)
    images = np.pad(images, [(0, 0), *((0, max(side - size, 0)) for size in shape)], mode="reflect")
    scale = 2.0 ** -np.frexp(images.std())[1]  # exact, and makes FLCT's fixed tolerances free of the unit
    options = {"thresh": threshold * scale, "absflag": True} if threshold else {}
    tiles = list(itertools.product(*(_tiles(size, side, margin) for size in shape)))
    for done, ((top, rows), (left, columns)) in enumerate(tiles):
        if wanted[rows, columns].any():
            pair = np.ascontiguousarray(images[:, top : top + side, left : left + side] * scale)
            vx, vy, vm = pyflct.flct(*pair, 1.0, 1.0, float(sigma), kr=kr, quiet=True, **options)
            # Where a window holds no structure at all, FLCT still reports a vector.
            for image in pair:
                vm[ndimage.morphological_gradient(image, 2 * int(2 * sigma) + 1) == 0] = 0
            inner = np.s_[:, rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]
            result[:, rows, columns] = np.where(vm > 0, [vx, vy], np.nan)[inner]
        yield (done + 1) / len(tiles)
    result[:, ~(wanted & np.isfinite(result).all(axis=0))] = np.nan


def _tiles(size: int, side: int, margin: int) -> Iterator[tuple[int, slice]]:
    """Yield where each tile starts along an axis, and the pixels that are taken from it."""
    done = 0
    while done < size:
        start = max(min(done - margin, size - side), 0)
        end = size if start + side >= size else start + side - margin
        yield start, slice(done, end)
        done = end
