"""
Scale the model's errors, place by place, to the errors that were really made on measured pixels.

In coarse-to-fine order each measurement is predicted from its predecessors, at every distance. A gap is judged by those
predictions that the model found about as hard: the coarse start of the order speaks for deep gaps, and its fine end for
shallow ones. The stationary model is the yardstick, because the adapted one has seen the misses that would test it.

Measured pixels are no fair sample. Strong field gathers where the flow converges, which is where it is rough, and it
also damps the flow. So the misses are regressed on divergence and on how densely pixels are measured. Both are known in
the gaps too.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._numerics import dense
from ..._numerics.workers import spans
from ..base import GappyFrame
from .blocks import block_means, local_mean

BLOCK = 4  # pixels; factors are worked out for blocks of this size, and interpolated
STEP, BAND = 1.5, 3.0  # and at levels of hardness this far apart, from the misses within this range of each
LEAST = 0.25  # of the factor; a calm neighbourhood does not rule out a feature inside a gap
ENOUGH = 100.0  # misses in a band, at which its overall factor is half trusted
PLENTY = 2**13  # misses; no more are needed for a slope or a quantile
SLOPE = 0.15  # the prior standard deviation of a slope, in the logarithm of a miss for each standard deviation
REACH = np.array([1.5, 2.0])  # standard deviations of divergence and density, beyond which slopes are not followed


class Misses(NamedTuple):
    """How well each measurement, in row order, was predicted from its predecessors: (points, components)."""

    places: np.ndarray  # y and x
    sizes: np.ndarray  # in the stationary model's standard deviations
    variances: np.ndarray  # that model's, less the noise that the data states
    noise_shares: np.ndarray  # of that noise in the whole variance, (points,)


def block_divergence(flow: np.ndarray) -> np.ndarray:
    """Return the smoothed divergence of a complete field (components, y, x) on the blocks. A single image has none."""
    means = [block_means(part, BLOCK) for part in flow]
    if len(means) == 1:
        return np.zeros_like(means[0])
    return ndimage.gaussian_filter(means[0], 0.5, (0, 1)) + ndimage.gaussian_filter(means[1], 0.5, (1, 0))


def calibrate(frame: GappyFrame, misses: Misses, divergence: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return standard deviations whose 95% intervals hold 95%, from stationary variances (components, pixels)."""
    ceiling = 1.1 * misses.variances.max()

    def hardness(variance: np.ndarray) -> np.ndarray:
        """Variance levels off in wide gaps, so this is the logarithm of its odds against the field's own."""
        return np.log(variance / (ceiling - np.minimum(variance, ceiling / 1.1))).mean(axis=0)

    levels, wanted = hardness(misses.variances.T), hardness(variances)
    knots = np.arange(wanted.min(), wanted.max() + STEP, STEP).clip(levels.min(), levels.max())
    among_knots = (wanted - wanted.min()) / STEP
    rows, columns = misses.places.T
    blocks = rows // BLOCK * divergence.shape[1] + columns // BLOCK
    density = ndimage.gaussian_filter(block_means(frame.measured, BLOCK), 1.5) + 0.05
    odds = 1.07 / density.ravel()[blocks] - 1  # of a gap: measurements that stand alone are the most like one
    clues = np.array([divergence, np.log(density)])
    for clue, reach in zip(clues, REACH):
        seen = clue.ravel()[blocks]
        clue[:] = ((clue - seen.mean()) / max(seen.std(), 1e-9)).clip(-reach, reach)

    def band(knot: float) -> np.ndarray:
        chosen = np.flatnonzero(np.abs(levels - knot) < BAND)
        logs = _log_factors(misses.sizes[chosen], blocks[chosen], odds[chosen], clues)
        # Misses that are mostly stated noise say little about the flow.
        return logs * (1 - misses.noise_shares[chosen].sum() / max(len(chosen), 1))

    logs = np.array(frame.workers.map(band, knots))
    deviations, pixels = np.sqrt(variances), np.flatnonzero(frame.wanted)

    def scale(span: slice) -> None:
        place = (np.array(np.divmod(pixels[span], frame.gaps.shape[1])) + 0.5) / BLOCK - 0.5
        log_factor = ndimage.map_coordinates(logs, [among_knots[span], *place], order=1, mode="nearest")
        deviations[:, span] *= np.exp(log_factor)

    frame.workers.map(scale, spans(len(pixels), 2**15))
    return deviations


def _log_factors(sizes: np.ndarray, blocks: np.ndarray, weights: np.ndarray, clues: np.ndarray) -> np.ndarray:
    """Return the logarithm of each block's factor, from the misses of one band and the blocks that they lie in."""
    shape, some = clues.shape[1:], slice(None, None, len(sizes) // PLENTY + 1)
    if len(sizes) < 8 or not np.quantile(sizes[some], 0.9) > 0:
        return np.zeros(shape)
    trend = _regress(sizes[some].mean(axis=1), blocks[some], clues.reshape(len(clues), -1))
    sizes = sizes * np.exp(-trend)[blocks, None]

    # Each half of the misses is judged by the local mean of the other half, as a gap has no say in its own.
    capped = np.minimum(sizes.mean(axis=1), 5 * np.quantile(sizes[some], 0.9))
    half = np.random.default_rng(0).integers(2, size=len(sizes))
    totals, counts = (
        np.bincount(half * len(trend) + blocks, part, 2 * len(trend)).reshape(2, *shape) for part in (capped, None)
    )
    local = local_mean(totals / capped.mean(), counts)
    left = sizes[some] / local.reshape(2, -1)[1 - half[some], blocks[some], None]

    weights = weights[some].repeat(left.shape[1])
    overall = np.quantile(left.ravel(), 0.95, weights=weights, method="inverted_cdf") / 1.96
    count = weights.sum() ** 2 / (weights**2).sum()
    factors = np.exp(trend.reshape(shape)) * local.mean(axis=0) * overall ** (count / (count + ENOUGH))
    return np.log(np.maximum(factors, LEAST))


def _regress(sizes: np.ndarray, blocks: np.ndarray, clues: np.ndarray) -> np.ndarray:
    """Return what the clues (clues, blocks) add to the logarithm of a miss in each block, by ridge regression."""
    logs = np.log(sizes + 0.05 * sizes.mean())
    clues = clues - clues[:, blocks].mean(axis=1, keepdims=True)
    seen = clues[:, blocks]
    gram = np.einsum("pn,qn->pq", seen, seen) + np.eye(len(clues)) * (logs.var() + 1e-9) / SLOPE**2
    return np.einsum("p,pn->n", dense.solve(gram, np.einsum("pn,n->p", seen, logs)), clues)
