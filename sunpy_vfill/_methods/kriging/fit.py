"""
Fit the covariance by how well it predicts measured pixels from their predecessors.

In coarse-to-fine order those predictions span every distance, from the next pixel to the width of the image. Each
range of distances gives equally many, so that long ranges, which decide wide gaps, are not outvoted by short ones.
"""

import numpy as np

from ..._numerics.workers import spans
from ..base import GappyFrame
from . import dense
from .covariance import DIVERGING, FLOOR, ROTATING, X_ALONE, Y_ALONE, Covariance, factors, widths_for
from .likelihood import predict
from .scaling import TAME

PER_OCTAVE = 300  # predictions for each doubling of the number of pixels
TAILS = 8.0  # degrees of freedom of the Student's law that scores a prediction, so that wild vectors cannot rule
MAX_ROUNDS = 40
SETTLED = 2.0  # the search ends when a step promises less log likelihood than this, or gains next to none
SMALL_GAIN = 0.003  # for each prediction

# Prior standard deviations of the logarithms of the weights
BEND = 1.0  # of the spectrum from a power law, at each width
DRIFT = 0.7  # of one kind against the others, from one width to the next
MIX = 2.0  # of one kind against the others, overall
LEVEL = 10.0  # of the spectrum and the nugget, overall


def fit(
    frame: GappyFrame, points: np.ndarray, values: np.ndarray, nearest: np.ndarray, order: np.ndarray, wary: bool
) -> Covariance:
    """Return the most probable covariance, by damped Fisher scoring. Unless ``wary``, misses are Gaussian."""
    score = _Score(frame, points, values.clip(-TAME, TAME), TAILS if wary else 1e6)
    sample = nearest[order[np.diff(np.floor(PER_OCTAVE * np.log2(np.arange(len(points)) + 1.0)), prepend=-1) > 0]]
    logs = score.centre
    for rows in [sample[::4].copy(), sample] if len(sample) > 1200 else [sample]:
        cost, gradient, curvature = score(logs, rows)
        damping = 0.1
        for _ in range(MAX_ROUNDS):
            step = -dense.solve(curvature + damping * np.eye(len(logs)), gradient)
            if not -(gradient * step).sum() > SETTLED:
                break
            step = step.clip(-3, 3)
            trial = score(logs + step, rows)
            if (gain := cost - trial[0]) > 0:
                logs, (cost, gradient, curvature), damping = logs + step, trial, damping / 3
            else:
                damping = 5 * damping + 1
            if abs(gain) < SMALL_GAIN * len(rows):
                break
    return score.covariance(logs)


class _Score:
    """Minus the log posterior of the logarithms of the weights and the nugget."""

    def __init__(self, frame: GappyFrame, points: np.ndarray, values: np.ndarray, tails: float) -> None:
        self.workers, self.components, self.tails = frame.workers, values.shape[1], tails
        self.widths = widths = widths_for(frame.gaps.shape)
        # Along an axis that is not periodic, the circle is so long that nothing comes round it.
        sizes = [n if wrap else 2 * n + int(9 * widths[-1]) for n, wrap in zip(frame.gaps.shape, frame.periodic)]
        self.data = (*(factors(size, widths) for size in sizes), points, values)
        kinds = [*[X_ALONE, Y_ALONE][: self.components], DIVERGING, ROTATING]
        self.free = np.append(np.isin(np.arange(4), kinds).repeat(len(widths)), [True] * self.components)
        start = np.tile(widths / widths.sum() / len(kinds), len(kinds))
        self.centre = np.log(np.append(start, [1e-3] * self.components))
        self.prior = _prior_precision(len(kinds), len(widths), self.components)

    def covariance(self, logs: np.ndarray) -> Covariance:
        full = np.zeros(len(self.free))
        full[self.free] = np.exp(logs)
        return Covariance(self.widths, full[: -self.components].reshape(4, -1), full[-self.components :] + FLOOR)

    def __call__(self, logs: np.ndarray, sample: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the score, its gradient and its expected curvature."""
        covariance, tails = self.covariance(logs), self.tails

        def part(span: slice) -> tuple[float, np.ndarray, np.ndarray]:
            miss, log_scale, slopes = predict(covariance, *self.data, sample[span])
            slopes = slopes[:, :, self.free] * np.exp(logs)
            trust = (tails + 1) / (tails + miss**2)
            pulls = np.stack([-trust * miss, (1 - trust * miss**2) / 2], axis=1)
            information = np.stack([trust, np.full_like(trust, tails / (tails + 3) / 2)], axis=1)
            rows = np.ascontiguousarray((slopes * np.sqrt(information)[..., None]).reshape(-1, len(logs)).T)
            cost = log_scale.sum() + (tails + 1) / 2 * np.log1p(miss**2 / tails).sum()
            return cost, np.einsum("nk,nkp->p", pulls, slopes), np.einsum("pn,qn->pq", rows, rows)

        pull = np.einsum("pq,q->p", self.prior, logs - self.centre)
        parts = [((pull * (logs - self.centre)).sum() / 2, pull, self.prior)]
        cost, gradient, curvature = map(sum, zip(*parts, *self.workers.map(part, spans(len(sample), 200))))
        return cost, np.asarray(gradient), np.asarray(curvature)


def _prior_precision(kinds: int, widths: int, components: int) -> np.ndarray:
    identity, mean = np.eye(widths), np.full((kinds, kinds), 1 / kinds)
    bend, drift = np.diff(identity, 2, axis=0), np.diff(identity, axis=0)
    common = bend.T @ bend / BEND**2 + identity / LEVEL**2 / widths
    apart = drift.T @ drift / DRIFT**2 + identity / MIX**2 / widths
    precision = np.eye(kinds * widths + components) / LEVEL**2
    precision[:-components, :-components] = np.kron(mean / kinds, common) + np.kron(np.eye(kinds) - mean, apart)
    return precision
