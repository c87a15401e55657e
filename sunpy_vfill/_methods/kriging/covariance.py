"""
The family of covariances: a sum of Gaussians of many widths, each with its own weight, plus white noise.

Such sums come close to any power law, with any outer and inner scale. At each width a flow has four kinds of term: vx
alone, vy alone, a flow without curl, and a flow without divergence. A single image has the vx entry of those terms.
All of them factor into a function of y times a function of x.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..base import Periodic

X_ALONE, Y_ALONE, DIVERGING, ROTATING = range(4)
WIDTHS = 0.6 * 1.6 ** np.arange(12)  # in pixels
FLOOR = 3e-6  # of the noise, against a variance of 1; bounds the solver's iterations on perfectly smooth fields
LEAK = 5e-3  # the correlation that one width may carry round the torus, between edges that are not periodic


class Covariance(NamedTuple):
    widths: np.ndarray
    weights: np.ndarray  # (kinds, widths)
    nugget: np.ndarray  # (components,)

    def variances(self) -> np.ndarray:
        """Return the variance at each width, averaged over the components."""
        return self.weights[: len(self.nugget)].mean(axis=0) + self.weights[DIVERGING] + self.weights[ROTATING]


class Model(NamedTuple):
    """The covariance of the measurements: a broad part that is the same everywhere, and a fine part that is not."""

    table: np.ndarray  # (y lags, x lags, broad and fine, entries); a negative lag counts from the end
    points: np.ndarray  # int32 (points, y and x)
    roughness: np.ndarray  # (points,), the factor on the fine part's amplitude
    noise: np.ndarray  # (points, components), variances


def widths_for(shape: tuple[int, ...]) -> np.ndarray:
    """Return the widths that an image of this shape can tell apart."""
    return WIDTHS[: max(3, np.searchsorted(WIDTHS, max(shape) / 2))]


def torus_for(shape: tuple[int, ...], periodic: Periodic, covariance: Covariance) -> tuple[int, ...]:
    """Return the shape of the periodic grid that the field is modelled on."""
    shares = covariance.variances() / covariance.variances().sum()
    room = int(np.max(covariance.widths * np.sqrt(2 * np.log(np.maximum(shares / LEAK, 1))))) + 8
    return tuple(n if wrap else fft.next_fast_len(n + min(room, 2 * n + 8), True) for n, wrap in zip(shape, periodic))


def factors(size: int, widths: np.ndarray) -> np.ndarray:
    """Return a Gaussian and minus its first two derivatives, wrapped on a circle: (widths, lags, 3)."""
    result = np.zeros((len(widths), size, 3))
    for table, width in zip(result, widths):
        turns = int(9 * width / size) + 1
        lag = (np.arange(size) + size * np.arange(-turns, turns)[:, None]) / width
        bell = np.exp(-(lag**2) / 2) * (np.abs(lag) < 9)  # the cut spares later sums from subnormal numbers
        table[:] = np.stack([bell, lag * bell, (1 - lag**2) * bell], axis=-1).sum(axis=0) / bell[:, 0].sum()
    return result


def lag_table(covariance: Covariance, torus: tuple[int, ...]) -> np.ndarray:
    """Return the covariance without noise at every lag: (y, x, entries), where the entries are xx, or xx, xy and yy."""
    x_alone, y_alone, diverging, rotating = covariance.weights[:, :, None]
    (y0, y1, y2), (x0, x1, x2) = (np.moveaxis(factors(size, covariance.widths), -1, 0) for size in torus)
    entries = [([x_alone * y0 + rotating * y2, diverging * y0], [x0, x2])]
    if len(covariance.nugget) == 2:
        entries.append(([(rotating - diverging) * y1], [x1]))
        entries.append(([y_alone * y0 + diverging * y2, rotating * y0], [x0, x2]))
    return np.stack([np.einsum("ky,kx->yx", np.vstack(left), np.vstack(right)) for left, right in entries], axis=-1)
