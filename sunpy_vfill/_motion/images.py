"""Images, ready to be moved by a flow; and whether two of them show the same thing at all."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from .._methods import Periodic
from .._numerics.jit import inner_vector_kernel

CHANCE = 5.5  # standard deviations by which the correlation of two images must stand above that of unrelated ones
SURELY_ALIKE = 0.7  # a correlation that is enough for images with too few features for that test
FARTHEST = 40  # pixels, to which a drift of the whole image is looked for
PLAIN_DRIFT = 3  # pixels, from which such a drift is taken as the first guess

BLANK = "An image is blank"
IDENTICAL = "The two images are identical"
UNRELATED = "The two images have no pattern in common, as if they were noise,"


class Image:
    """An image with its missing pixels patched, and the cubic spline through it."""

    def __init__(self, values: np.ndarray, periodic: Periodic, scale: float) -> None:
        missing, self.periodic = ~np.isfinite(values), periodic
        self.blank = bool(missing.all() or np.ptp(values[~missing]) == 0)
        values = np.where(missing, 0, values / scale).astype(np.float32)
        self.usable = ~missing
        if missing.any() and not self.blank:
            nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
            values = np.where(missing, ndimage.gaussian_filter(values[*nearest], 1), values)
            # A patched speck does little harm to its neighbours, but the rim of a hole is a false edge.
            self.usable &= ~ndimage.maximum_filter(ndimage.uniform_filter(missing.astype(np.float32), 3) > 0.5, 7)
        self.values = spline = values
        for axis, wrap in enumerate(periodic):
            spline = ndimage.spline_filter1d(spline, 3, axis, np.float32, "grid-wrap" if wrap else "mirror")
        self.spline = padded(spline, (1, 3), periodic)

    def moved(self, shift: np.ndarray, share: float, usable: np.ndarray) -> np.ndarray:
        """
        Return the image as read at each pixel plus a share of its shift (x, y and the growth of area).

        Pixels that are read outside the image or where it is missing are set to False in ``usable``.
        """
        result = np.empty_like(self.values)
        _read(self.spline, self.usable, *self.periodic, shift, np.float32(share), result, usable)
        return result


def padded(image: np.ndarray, widths: tuple[int, int], periodic: Periodic) -> np.ndarray:
    """Return an image with more pixels before and after each axis, which are wrapped or mirrored."""
    for axis_widths, wrap in zip(([widths, (0, 0)], [(0, 0), widths]), periodic):
        image = np.pad(image, axis_widths, "wrap" if wrap else "reflect")
    return image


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
    if near.max() < min(CHANCE * correlation.std(), SURELY_ALIKE):
        return Likeness(UNRELATED)
    # A regular pattern matches at many shifts, so the smaller ones are favoured.
    row, column = np.unravel_index(np.argmax(near / (1 + np.hypot(dx, dy[:, None]) / FARTHEST)), near.shape)
    if math.hypot(dx[column], dy[row]) < PLAIN_DRIFT:
        return Likeness(None)
    return Likeness(None, (float(dx[column]), float(dy[row])))


def _detail(image: Image) -> np.ndarray:
    """Return an image without most of its pixel noise, and without broad shapes such as limb darkening."""
    smooth = ndimage.uniform_filter(image.values, 3)
    return (smooth - ndimage.uniform_filter(smooth, 11)) * image.usable


@inner_vector_kernel
def _read(
    spline: np.ndarray,
    known: np.ndarray,
    wrap_y: bool,
    wrap_x: bool,
    shift: np.ndarray,
    share: float,
    result: np.ndarray,
    usable: np.ndarray,
) -> None:
    height, width = result.shape
    for row in range(height):
        for column in range(width):
            x, y = column + share * shift[0, row, column], row + share * shift[1, row, column]
            x, y = x % width if wrap_x else x, y % height if wrap_y else y
            if not ((wrap_x or 1 <= x <= width - 2) and (wrap_y or 1 <= y <= height - 2)):
                usable[row, column] = False
            # Written so that NaN, too, ends inside the image
            x = min(x, width - 1.0 + wrap_x) if x > 0 else 0.0
            y = min(y, height - 1.0 + wrap_y) if y > 0 else 0.0
            if not known[min(int(y + 0.5), height - 1), min(int(x + 0.5), width - 1)]:
                usable[row, column] = False
            top, left = np.uint64(y), np.uint64(x)
            a, b = y - top, x - left
            along_y = (1 - a) ** 3, 4 - 3 * a * a * (2 - a), 4 - 3 * (1 - a) ** 2 * (1 + a), a**3
            along_x = (1 - b) ** 3, 4 - 3 * b * b * (2 - b), 4 - 3 * (1 - b) ** 2 * (1 + b), b**3
            total = 0.0
            for i in range(4):
                for j in range(4):
                    total += along_y[i] * along_x[j] * spline[top + np.uint64(i), left + np.uint64(j)]
            growth = share * shift[2, row, column]
            result[row, column] = total / 36 * (1 + growth + growth * growth / 2)
