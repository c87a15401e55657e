"""Whether two images show the same thing at all, and whether all of it has drifted."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from .images import Image

CHANCE = 5.5  # standard deviations by which the correlation of two images must stand above that of unrelated ones
SURELY_ALIKE = 0.7  # a correlation that is enough for images with too few features for that test
FARTHEST = 40  # pixels, to which a drift of the whole image is looked for
TILE, FEWEST_TILES = 32, 9  # pixels on a side of the parts that are compared one by one
PLAIN_DRIFT = 3  # pixels, from which such a drift is taken as the first guess

BLANK = "An image is blank"
IDENTICAL = "The two images are identical"
UNRELATED = "The two images have no pattern in common"


class Likeness(NamedTuple):
    """What two images have in common."""

    fault: str | None  # why they can give no flow
    drift: tuple[float, float] = (0.0, 0.0)  # of the whole image along x and y, in pixels, if it is a large one


def likeness(early: Image, late: Image) -> Likeness:
    """Compare two images by the correlation of their fine detail, at every shift."""
    if early.blank or late.blank:
        return Likeness(BLANK)
    both = early.usable & late.usable
    if both.any() and np.allclose(early.values[both], late.values[both], 0, 1e-6 * np.ptp(early.values)):
        return Likeness(IDENTICAL)
    first, second = _detail(early), _detail(late)
    norm = np.sqrt(np.sum(first**2, dtype=float) * np.sum(second**2, dtype=float))
    if norm == 0 or not both.any():
        return Likeness(BLANK)
    shape = [size if wrap else fft.next_fast_len(size, real=True) for size, wrap in zip(both.shape, early.periodic)]
    correlation = fft.irfft2(fft.rfft2(first, shape).conj() * fft.rfft2(second, shape), shape) / norm
    dy, dx = (np.arange(-reach, reach + 1) for reach in np.minimum(np.array(shape) // 4, FARTHEST))
    near = correlation[np.ix_(dy, dx)]
    in_tiles = _correlation_in_tiles(first, second)
    if in_tiles is not None and near.max() < 0.6 * in_tiles:  # the parts have moved each its own way
        return Likeness(None)
    if in_tiles is None and near.max() < min(CHANCE * correlation.std(), SURELY_ALIKE):
        return Likeness(UNRELATED)
    # A regular pattern matches at many shifts, so the smaller ones are favoured.
    row, column = np.unravel_index(np.argmax(near / (1 + np.hypot(dx, dy[:, None]) / FARTHEST)), near.shape)
    if math.hypot(dx[column], dy[row]) < PLAIN_DRIFT:
        return Likeness(None)
    return Likeness(None, (float(dx[column]), float(dy[row])))


def _correlation_in_tiles(first: np.ndarray, second: np.ndarray) -> float | None:
    """Return the mean of each tile's highest correlation, or None if tiles that are turned round reach as much."""
    rows, columns = (size // TILE for size in first.shape)
    early, late = (
        image[: rows * TILE, : columns * TILE].reshape(rows, TILE, columns, TILE).swapaxes(1, 2)
        for image in (first, second)
    )
    norms = np.sqrt(np.sum(early**2, axis=(2, 3), dtype=float) * np.sum(late**2, axis=(2, 3), dtype=float))
    used = norms > 0
    if used.sum() < FEWEST_TILES:
        return None
    waves = fft.rfft2(early[used]).conj()
    real, turned = (
        fft.irfft2(waves * fft.rfft2(tiles)).max(axis=(1, 2)) / norms[used]
        for tiles in (late[used], late[used][:, ::-1, ::-1])
    )
    excess = real - turned
    return float(real.mean()) if excess.mean() > CHANCE * excess.std(ddof=1) / np.sqrt(len(excess)) else None


def _detail(image: Image) -> np.ndarray:
    """Return an image without most of its pixel noise, and without broad shapes such as limb darkening."""
    smooth = ndimage.uniform_filter(image.values, 3)
    return (smooth - ndimage.uniform_filter(smooth, 11)) * image.usable
