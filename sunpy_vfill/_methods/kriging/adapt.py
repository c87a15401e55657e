"""
Find the roughness rho and the wild vectors, by how well each measurement is predicted by the others.

Real flows are smooth in one place and rough in the next. With one covariance for both, the fill rings about shocks and
wild vectors, and its errors are too small there and too large elsewhere.
"""

import numpy as np
from scipy import ndimage

from ..._numerics.covariance import Spectrum, lag_table
from .model import FLOOR, Model
from .neighbours import Pyramid, Wish
from .vecchia import Whitener

FINE_VARIANCE = 10.0  # K_fine holds about this many times the variance of a leave-one-out prediction
WINDOW = 1.2  # the width over which roughness is measured, in spacings of the measurements
ROUGH_NOISE = 0.2  # the share of excess roughness that counts as white noise, as a jump is not just a steeper wave
WILD = 6.0  # a wild vector misses its prediction by this many standard deviations,
ALONE = 3.0  # and lies this many times further from its neighbours' median than most of them do
POOLED = 3.0  # measurements near a place, at which its own frame counts as much as the others do


def adapt(
    pyramid: Pyramid,
    measured: np.ndarray,
    spectrum: Spectrum,
    model: Model,
    values: np.ndarray,
    stated: np.ndarray,
    whitener: Whitener,
) -> tuple[Model, np.ndarray, np.ndarray]:
    """
    Return the adapted model, rho as (frames, y, x), and the share of each width that is in K_fine.

    The model shares the stationary one's table, whose sum stays the same.
    """
    misses, expected = whitener.leave_one_out(values)
    typical = np.median(np.maximum(expected - stated, FLOOR), axis=0)
    wildness = _wildness(pyramid, values, misses**2 - WILD**2 * expected)
    if wildness.any():
        whitener.rebuild(model._replace(noise=model.noise + wildness), changed=wildness.max(axis=1) > 0)
        misses, expected = whitener.leave_one_out(values)
    roughness = _local_rms(pyramid, measured, (misses**2 / expected).mean(axis=1))

    nugget = np.maximum(model.noise - stated, FLOOR)
    held = np.cumsum(spectrum.variances()) + nugget[0].mean()
    share = 1 / (1 + (held / (FINE_VARIANCE * typical.mean())) ** 2)
    share[1:][share[1:] < 0.02] = 0  # keeps K_fine short, and so cheap
    model.table[..., 1, :] = lag_table(spectrum.scaled(share), model.torus)
    model.table[..., 0, :] -= model.table[..., 1, :]

    rough = roughness[measured]
    squared = rough[:, None] ** 2
    noise = np.maximum(nugget * squared, FLOOR) + ROUGH_NOISE * typical * (squared - 2).clip(0) + wildness + stated
    return model._replace(roughness=rough, noise=noise), roughness, share


def _wildness(pyramid: Pyramid, values: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Return extra noise for wild vectors: those whose neighbours disagree with them. At a shock they agree."""
    wildness = np.zeros_like(values)
    suspects = np.flatnonzero((excess > 0).any(axis=1))
    if len(suspects):
        near = pyramid.near(pyramid.points[suspects], [Wish(9)])
        around = values[near]  # the last is the suspect itself
        distances = np.linalg.norm(around - np.median(around[:, :-1], axis=1, keepdims=True), axis=2)
        alone = (near[:, 0] >= 0) & (distances[:, -1] > ALONE * np.sort(distances[:, :-1], axis=1)[:, -3])
        wildness[suspects[alone]] = excess[suspects[alone]].max(axis=1, keepdims=True)
    return wildness


def _local_rms(pyramid: Pyramid, measured: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Average squared misses about each pixel. Far from any, the mean over frames takes over, and then 1."""
    density, image = measured.astype(np.float32), np.zeros(measured.shape, np.float32)
    image[measured] = squares
    modes = ["wrap" if wrap else "constant" for wrap in pyramid.periodic]
    width = WINDOW / np.sqrt(np.median(ndimage.uniform_filter(density, 9, mode=modes, axes=(1, 2))[measured]))
    total, count = pyramid.workers.map(
        lambda part: ndimage.gaussian_filter(part, width, mode=modes, truncate=3, axes=(1, 2)) * (2 * np.pi * width**2),
        (image, density),
    )
    pooled = (total.sum(axis=0) + 1) / (count.sum(axis=0) + 1)
    if len(measured) == 1:
        return np.sqrt(pooled[None], dtype=float)
    return np.sqrt((total + POOLED * pooled) / (count + POOLED), dtype=float)
