"""The part of the flow that guide images predict."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from ..._numerics import dense
from ..._numerics.linear import standardise
from ..base import GappyFrame
from .vecchia import Whitener

SMOOTHING = (0, 0.8, 1.6, 3.2, 6.4, 12.8)  # pixels
EVIDENCE = 6.0  # the log Bayes factor that a group of terms must earn, so that a useless guide is left out
TAILS = 4.0  # degrees of freedom
LEAST_GAIN = 0.005  # of that log Bayes factor for each value, since in many values any flaw of the model is evident
LEAST_SHARE = 0.05  # of what the groups before it earned, whose own flaws a useless group can partly mend
STRENGTHS = 10.0 ** np.arange(-1, 7, 0.5)  # trial prior variances of the coefficients, against their errors

Term = tuple[int, float, tuple[tuple[int, int] | None, ...]]  # guide, smoothing, and each component's derivative
ALONG_X, ALONG_Y, VALUE = (0, 1), (1, 0), (0, 0)


def guided_trend(
    frames: Sequence[GappyFrame], at: np.ndarray, values: np.ndarray, whitener: Whitener, order: np.ndarray
) -> tuple[np.ndarray | None, frozenset[int]]:
    """
    Regress the measurements on smoothed guides and their gradients, by generalised least squares.

    Groups of terms enter one at a time, the best first, while the data support them. Returns the trend
    (components, frames, y, x), which is None if no group entered, and the numbers of the guides in it.
    """
    frame, guides = frames[0], [np.array(images) for images in zip(*(frame.guides for frame in frames))]
    guides = [standardise(guide.reshape(1, -1))[0].reshape(guide.shape) for guide in guides]
    groups = list(_groups(len(guides), values.shape[1]))
    terms = [term for group in groups for term in group]
    group_of = np.repeat(np.arange(len(groups)), len(SMOOTHING))
    used = order[: 2**17]  # evenly spread, and enough

    def whitened(column: np.ndarray) -> np.ndarray:
        return whitener.whiten(np.ascontiguousarray(column))[used].ravel()

    target = whitened(values)
    if not target.any():  # constant measurements leave nothing to explain
        return None, frozenset()
    design = np.array(
        frame.workers.map(lambda term: whitened(_image(frame, guides, term).reshape(len(term[2]), -1)[:, at].T), terms)
    )
    # A few large misses would pass for evidence, so each counts as under Student's law.
    trust = (1 + (target / target.std()) ** 2 / TAILS) ** -0.5
    design, target = design * trust, target * trust
    lengths = np.sqrt(np.einsum("pn,pn->p", design, design)) + 1e-300
    design /= lengths[:, None]
    gram, projection = np.einsum("pn,qn->pq", design, design), np.einsum("pn,n->p", design, target)
    total = np.einsum("n,n", target, target)

    def evidence(strengths: np.ndarray) -> tuple[float, np.ndarray]:
        root = np.sqrt(strengths[group_of])
        matrix = gram * np.outer(root, root) + np.eye(len(root))
        coefficients = root * dense.solve(matrix, root * projection)
        left = max(total - (coefficients * projection).sum(), 1e-12 * total)
        return -len(target) / 2 * np.log(left) - np.log(np.diagonal(matrix)).sum(), coefficients

    strengths, earned = np.zeros(len(groups)), 0.0
    while not strengths.all():
        trials = [
            np.where(np.arange(len(groups)) == group, strength, strengths)
            for group in np.flatnonzero(strengths == 0)
            for strength in STRENGTHS
        ]
        best = max(trials, key=lambda trial: evidence(trial)[0])
        gain = evidence(best)[0] - evidence(strengths)[0]
        if not gain > EVIDENCE + LEAST_GAIN * len(target) + LEAST_SHARE * earned:
            break
        strengths, earned = best, earned + gain
    if not strengths.any():
        return None, frozenset()
    coefficients = evidence(strengths)[1] / lengths
    parts = (weight * _image(frame, guides, term) for weight, term in zip(coefficients, terms) if weight)
    return sum(parts, np.zeros(())), frozenset(term[0] for weight, term in zip(coefficients, terms) if weight)


def _groups(guides: int, components: int) -> Iterator[list[Term]]:
    """Granules diverge where they rise, so a flow's first group follows the guide's gradient with both components."""
    patterns: list[tuple[tuple[int, int] | None, ...]] = [(ALONG_X,), (ALONG_Y,), (VALUE,)]
    if components == 2:
        patterns = [(ALONG_X, ALONG_Y), (VALUE, None), (None, VALUE), (ALONG_Y, None), (None, ALONG_X)]
    for guide in range(guides):
        for pattern in patterns:
            yield [(guide, width, pattern) for width in SMOOTHING]


def _image(frame: GappyFrame, guides: list[np.ndarray], term: Term) -> np.ndarray:
    guide, width, orders = term
    modes = ["wrap" if wrap else "reflect" for wrap in frame.periodic]
    smooth = ndimage.gaussian_filter(guides[guide], width, mode=modes, axes=(1, 2))
    image = np.zeros((len(orders), *smooth.shape))
    for part, order in zip(image, orders):
        if order == VALUE:
            part[:] = smooth
        elif order is not None:
            axis = order.index(1)
            ndimage.correlate1d(smooth, [-0.5, 0, 0.5], axis + 1, part, modes[axis])
            np.moveaxis(part, axis + 1, 0)[[0, -1]] *= 1 if frame.periodic[axis] else 2  # one-sided at an edge
    return image
