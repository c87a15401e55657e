"""Bring the measurements to a size of about 1, which wild vectors must not set."""

from typing import NamedTuple

import numpy as np

from ..._numerics.linear import standardise

CLIP = 10.0  # the fit clips standardised values here, as each one also enters its neighbours' predictions
HUGE = 1e6  # no value is taken as larger than this, so that single precision can hold its square
PEAKED = 1.2  # the RMS of what neighbours share, over that of the bulk, at which a feature stands out
PEAK = 3.0  # of such a feature, over the most that three neighbours share
UNLIKE = 5.0  # components whose sizes differ by more than this factor are scaled apart


class Scaled(NamedTuple):
    values: np.ndarray  # (points, components)
    centre: np.ndarray  # (components, 1)
    scale: np.ndarray  # (components, 1), 0 for a constant component
    peaked: bool  # whether a small feature stands out


def scaled(values: np.ndarray, unit_factors: np.ndarray, evenly: np.ndarray, nearest: np.ndarray, wary: bool) -> Scaled:
    """
    Standardise by the bulk of the values. Unless ``wary``, leave room below ``CLIP`` for a feature that stands out.

    Unlike a wild vector, a feature's pixels have neighbours that are large too.
    """
    low, high = np.quantile(values, [0.02, 0.98], axis=1, keepdims=True, method="nearest")
    tame = np.where(low < high, values.clip(low, high), values)
    centre, scale = standardise(tame[:, evenly])[1], standardise(tame)[2]
    sizes = np.abs(values - centre)
    shared = np.minimum.reduce([sizes.take(column, axis=1) for column in nearest[:, -3:].T])
    _, mean, spread = standardise(shared)
    peaked = bool((np.hypot(mean, spread) > PEAKED * scale).any())
    scale = np.maximum(scale, shared.max(axis=1, keepdims=True) / (HUGE if wary else CLIP / PEAK))
    sizes = scale * unit_factors[:, None]
    if sizes.max() < UNLIKE * sizes.min():
        scale = sizes.mean() / unit_factors[:, None]  # one scale, or divergence and curl lose their meaning
    values = (values - centre).clip(-HUGE * scale, HUGE * scale) / np.where(scale > 0, scale, 1)
    return Scaled(np.ascontiguousarray(values.T), centre, scale, peaked)
