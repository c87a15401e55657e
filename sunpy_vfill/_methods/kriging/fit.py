"""
Fit the weights a and the nugget by how well they predict measurements from their predecessors (Vecchia 1988).

In coarse-to-fine order those predictions span every distance, from the next pixel to the width of the image. Each
range of distances gives equally many, so that long ranges, which decide wide gaps, are not outvoted by short ones.
"""

import numpy as np

from ..._numerics import dense
from ..._numerics.covariance import DIVERGING, ROTATING, X_ALONE, Y_ALONE, Spectrum, factors, widths_for
from ..._numerics.workers import spans
from .likelihood import Sample, score
from .model import FLOOR
from .neighbours import ACROSS, Pyramid, Wish
from .scaling import CLIP

PER_OCTAVE = 200  # predictions for each doubling of the number of measurements
TAILS = 8.0  # degrees of freedom of the Student's law that scores a prediction, so that wild vectors cannot rule
MAX_ROUNDS = 40
SMALL_GAIN = 0.0015  # the search ends when a step changes the log likelihood by less than this for each prediction
NEIGHBOURS = 12  # in a frame, from which each is predicted

# Prior standard deviations of the logarithms of the weights
PRIOR_CURVATURE = 1.0  # of the spectrum from a power law, at each width
PRIOR_SLOPE = 0.7  # of one kind against the others, from one width to the next
PRIOR_MIX = 2.0  # of one kind against the others, overall
PRIOR_LEVEL = 10.0  # of the spectrum and the nugget, overall


def fit(
    pyramid: Pyramid, shape: tuple[int, ...], memories: np.ndarray, values: np.ndarray, stated: np.ndarray, wary: bool
) -> tuple[Spectrum, np.ndarray]:
    """Return the most probable spectrum and nugget, by damped Fisher scoring. Unless ``wary``, misses are Gaussian."""
    posterior = _Posterior(pyramid, shape, memories, values.clip(-CLIP, CLIP), stated, TAILS if wary else 1e6)
    ranks = np.arange(len(values)) / len(memories[0]) ** 0.5 + 1  # a series has more at the coarsest level
    chosen = pyramid.order[np.diff(np.floor(PER_OCTAVE * np.log2(ranks)), prepend=-1) > 0]
    if not wary:  # a small feature would be missed by chance
        chosen = np.union1d(chosen, np.argsort(np.abs(values).max(axis=1), kind="stable")[-PER_OCTAVE:])
    sample, logs = pyramid.predecessors([Wish(NEIGHBOURS), *ACROSS], chosen), posterior.centre
    stages = [sample[::4].copy(), sample] if len(sample) > 4 * PER_OCTAVE else [sample]  # a part gets close quickly
    for rows in stages:
        cost, gradient, curvature = posterior(logs, rows)
        damping = 0.1
        for _ in range(MAX_ROUNDS):
            step = -dense.solve(curvature + damping * np.eye(len(logs)), gradient).clip(-3, 3)
            trial = posterior(logs + step, rows)
            if (gain := cost - trial[0]) > 0:
                logs, (cost, gradient, curvature), damping = logs + step, trial, damping / 3
            else:
                damping = 5 * damping + 1
            if not abs(gain) >= SMALL_GAIN * max(len(rows), PER_OCTAVE):
                break
    return posterior.unpacked(logs)


class _Posterior:
    """Minus the log posterior of the logarithms of the weights and the nugget."""

    def __init__(
        self,
        pyramid: Pyramid,
        shape: tuple[int, ...],
        memories: np.ndarray,
        values: np.ndarray,
        stated: np.ndarray,
        tails: float,
    ) -> None:
        self.workers, self.components, self.tails = pyramid.workers, values.shape[1], tails
        self.widths = widths = widths_for(shape)
        # Along an axis that is not periodic, the circle is so long that nothing comes round it.
        sizes = [n if wrap else 2 * n + int(9 * widths[-1]) for n, wrap in zip(shape, pyramid.periodic)]
        along_y, along_x = (
            factors(size, widths).transpose(1, 2, 0).take(np.arange(1 - n, n), axis=0) for size, n in zip(sizes, shape)
        )
        self.sample = Sample(along_y, along_x, memories, pyramid.points, values, stated)
        kinds = [*[X_ALONE, Y_ALONE][: self.components], DIVERGING, ROTATING]
        free = np.tile(np.isin(np.arange(4), kinds).repeat(len(widths)), len(memories))
        self.free = np.append(free, [True] * self.components)
        start = np.tile(widths / widths.sum(), len(kinds) * len(memories)) / (len(kinds) * len(memories))
        self.centre = np.log(np.append(start, [1e-3] * self.components))
        self.prior = _prior_precision(len(memories), len(kinds), len(widths), self.components)

    def unpacked(self, logs: np.ndarray) -> tuple[Spectrum, np.ndarray]:
        full = np.zeros(len(self.free))
        full[self.free] = np.exp(logs)
        weights = full[: -self.components].reshape(-1, 4, len(self.widths))
        return Spectrum(self.widths, weights, self.components), full[-self.components :] + FLOOR

    def __call__(self, logs: np.ndarray, rows: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return its value, its gradient and its expected curvature."""
        (spectrum, nugget), sizes = self.unpacked(logs), np.exp(logs)
        parts = self.workers.map(
            lambda span: score(self.sample, rows[span], spectrum.weights, nugget, self.tails),
            spans(len(rows), 128),
        )
        cost, gradient, curvature = (np.sum(part, axis=0) for part in zip(*parts))
        pull = np.einsum("pq,q->p", self.prior, logs - self.centre)
        curvature = curvature[np.ix_(self.free, self.free)] * np.outer(sizes, sizes) + self.prior
        return (
            cost + (pull * (logs - self.centre)).sum() / 2,
            gradient[self.free] * sizes + pull,
            np.ascontiguousarray(curvature),
        )


def _prior_precision(memories: int, kinds: int, widths: int, components: int) -> np.ndarray:
    identity, mean = np.eye(widths), np.full((kinds, kinds), 1 / kinds)
    second, first = np.diff(identity, 2, axis=0), np.diff(identity, axis=0)
    common = second.T @ second / PRIOR_CURVATURE**2 + identity / PRIOR_LEVEL**2 / widths
    apart = first.T @ first / PRIOR_SLOPE**2 + identity / PRIOR_MIX**2 / widths
    one = np.kron(mean / kinds, common) + np.kron(np.eye(kinds) - mean, apart)
    precision = np.eye(memories * kinds * widths + components) / PRIOR_LEVEL**2
    precision[:-components, :-components] = np.kron(np.eye(memories), one)
    return precision
