"""
Adapt a stationary covariance to the frame, by how well each measurement is predicted by the others.

Real flows are smooth in one place and rough in the next. With one covariance for both, the fill rings about shocks and
wild vectors, and its errors are too small there and too large elsewhere.
"""

import numpy as np
from scipy import ndimage

from ..base import GappyFrame
from . import neighbours
from .covariance import FLOOR, Covariance, Model, lag_table, torus_for
from .vecchia import Whitener

FINE_VARIANCE = 10.0  # the fine part holds about this many times the variance of a leave-one-out prediction
WINDOW = 1.2  # the width over which roughness is measured, in spacings of the measurements
ROUGH_NOISE = 0.2  # the share of excess roughness that counts as white noise, as a jump is not just a steeper wave
WILD = 6.0  # a wild vector misses its prediction by this many standard deviations,
ALONE = 3.0  # and lies this many times further from its neighbours' median than most of them do


def stationary(frame: GappyFrame, points: np.ndarray, covariance: Covariance) -> Model:
    """Return the model whose fine part is empty."""
    whole = lag_table(covariance, torus_for(frame.gaps.shape, frame.periodic, covariance))
    table = np.zeros((*whole.shape[:2], 2, whole.shape[2]))
    table[:, :, 0] = whole
    return Model(table, points, np.ones(len(points)), np.tile(covariance.nugget, (len(points), 1)))


def adapt(
    frame: GappyFrame,
    covariance: Covariance,
    model: Model,
    values: np.ndarray,
    whitener: Whitener,
) -> tuple[Model, np.ndarray]:
    """Return the adapted model and an image of its roughness. It shares the stationary one's table, whose sum stays."""
    misses, expected = whitener.leave_one_out(values)
    typical = np.median(expected, axis=0)
    wildness = _wildness(frame, model.points, values, misses**2 - WILD**2 * expected)
    if wildness.any():
        whitener.rebuild(model._replace(noise=model.noise + wildness), changed=wildness.max(axis=1) > 0)
        misses, expected = whitener.leave_one_out(values)
    roughness = _local_rms(frame, model.points, (misses**2 / expected).mean(axis=1))

    held = np.cumsum(covariance.variances()) + covariance.nugget.mean()
    share = 1 / (1 + (held / (FINE_VARIANCE * typical.mean())) ** 2)
    share[share < 0.02] = 0  # keeps the fine part short, and so cheap
    table = model.table
    table[:, :, 1] = lag_table(covariance._replace(weights=covariance.weights * share), table.shape[:2])
    table[:, :, 0] -= table[:, :, 1]

    rough = roughness[tuple(model.points.T)]
    squared = rough[:, None] ** 2
    noise = np.maximum(covariance.nugget * squared, FLOOR) + ROUGH_NOISE * typical * (squared - 2).clip(0) + wildness
    return Model(table, model.points, rough, noise), roughness


def _wildness(frame: GappyFrame, points: np.ndarray, values: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Return extra noise for vectors that stand alone. Pixels beside a shock miss too, but have company."""
    wildness = np.zeros_like(values)
    suspects = np.flatnonzero((excess > 0).any(axis=1))
    if len(suspects) and len(points) > 9:
        around = values[neighbours.tree(points, frame.gaps.shape, frame.periodic).query(points[suspects], 9)[1]]
        distances = np.linalg.norm(around - np.median(around[:, 1:], axis=1, keepdims=True), axis=2)
        alone = distances[:, 0] > ALONE * np.sort(distances[:, 1:], axis=1)[:, -3]
        wildness[suspects[alone]] = excess[suspects[alone]].max(axis=1, keepdims=True)
    return wildness


def _local_rms(frame: GappyFrame, points: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Average squared surprises about each pixel. Far from any, the mean returns to 1, the model's own value."""
    density = frame.measured.astype(float)
    image = np.zeros(density.shape)
    image[tuple(points.T)] = squares
    modes = ["wrap" if wrap else "constant" for wrap in frame.periodic]
    width = WINDOW / np.sqrt(np.median(ndimage.uniform_filter(density, 9, mode=modes)[frame.measured]))
    total, count = frame.workers.map(lambda part: ndimage.gaussian_filter(part, width, mode=modes), (image, density))
    one_pixel = 1 / (2 * np.pi * width**2)
    return np.sqrt((total + one_pixel) / (count + one_pixel))
