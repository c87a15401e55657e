"""A Gaussian process, fitted to one frame and conditioned on its measurements."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..._numerics.convolution import Convolution
from ..._numerics.linear import conjugate_gradients, dot
from ..base import GappyFrame
from ..harmonic import Harmonic
from . import neighbours
from .adapt import adapt, stationary
from .calibration import Misses, block_divergence, calibrate
from .covariance import Covariance, Model
from .fit import fit
from .scaling import scaled
from .trend import guided_trend
from .variance import variances
from .vecchia import Whitener

NEIGHBOURS = 16
TOLERANCE = 0.02  # the RMS residual that is left, in standard deviations of each value given its neighbours
LEFTOVER = 20.0  # the same before whitening, which weighs a smooth residual too lightly
SLACK = 0.33  # the solver's own error, over the median that it leaves at the measurements


class Solution(NamedTuple):
    estimate: np.ndarray  # (components, gaps)
    divergence: np.ndarray  # on the calibration's blocks
    slack: np.ndarray  # (components, 1), the solver's own error, which matters on a field without noise


def best_process(frame: GappyFrame, max_iterations: int) -> "Process":
    """
    Return the process that is wary of wild vectors, unless a small feature stands out and a trusting one does better.

    To the wary fit, a lone vortex on a still background is all wild vectors. Only one process is in memory at a time.
    """
    process = Process(frame, max_iterations)
    if not process.peaked:
        return process
    to_beat = process.mean_miss
    del process
    if (process := Process(frame, max_iterations, wary=False)).mean_miss < to_beat:
        return process
    del process
    return Process(frame, max_iterations)


class Process:
    """Values inside are (points, components) in row order, and standardised."""

    def __init__(self, frame: GappyFrame, max_iterations: int, wary: bool = True) -> None:
        self.frame, self.max_iterations, self.converged = frame, max_iterations, True
        shape, workers = frame.gaps.shape, frame.workers
        self.order = order = neighbours.coarse_to_fine(frame.measured)
        points = np.argwhere(frame.measured).astype(np.int32)
        self.at = np.flatnonzero(frame.measured)
        # The residual gathers at the edges of the gaps, so it is counted as if it all lay there.
        edge_share = ndimage.maximum_filter(frame.gaps, 3, mode="wrap")[frame.measured].mean()
        self.tolerance = TOLERANCE * np.sqrt(max(edge_share, 0.05))
        nearest = neighbours.predecessors(frame, points, order, NEIGHBOURS)
        evenly = order[: len(points) // 16 + 30]  # points whose mean is not swayed by where measurements crowd
        self.values, self.prior_mean, self.scale, self.peaked = scaled(frame, evenly, nearest, wary)

        def fitted() -> tuple[Covariance, Model, Whitener]:
            covariance = fit(frame, points, self.values, nearest, order, wary)
            model = stationary(frame, points, covariance)
            return covariance, model, Whitener(model, nearest, workers)

        covariance, self.stationary, whitener = fitted()
        self.guides = frozenset[int]()
        self.trend_divergence: np.ndarray | float = 0.0
        if frame.guides and (guided := guided_trend(frame, points, self.values, whitener, order)) is not None:
            trend, self.guides = guided
            trend -= self._measured(trend)[evenly].mean(axis=0)[:, None, None]
            self.values -= self._measured(trend)
            self.prior_mean = self.prior_mean + self.scale * trend[:, frame.gaps]
            self.trend_divergence = block_divergence(trend)
            del self.stationary, whitener, trend, guided
            covariance, self.stationary, whitener = fitted()
        workers.progress(0.3)
        self.nugget, expected = covariance.nugget, whitener.sequential_variances()
        self.model, self.roughness = adapt(frame, covariance, self.stationary, self.values, whitener)
        self.whitener = whitener.rebuild(self.model)
        adapted = whitener.sequential_variances()
        self.typical = np.median(adapted)
        sizes = np.abs(whitener.whiten(self.values)) * np.sqrt(adapted)
        self.mean_miss = (sizes.mean(axis=0) * self.scale[:, 0] * frame.unit_factors).sum()
        sizes /= np.sqrt(expected)
        varying = (self.scale[:, 0] > 0) | (not self.scale.any())  # a constant component would dilute the other
        self.misses = Misses(sizes[:, varying].astype(np.float32), expected.astype(np.float32))
        self.broad, self.fine = workers.map(lambda part: Convolution(self.model.table[:, :, part], shape), range(2))
        workers.progress(0.5)

    def mean(self) -> np.ndarray:
        """Return the best estimate at the gaps."""
        return self.prior_mean + self.scale * self._solution.estimate

    def error(self) -> np.ndarray:
        """Return the standard deviation of that estimate's error. A single measurement says nothing of it."""
        error = self.scale * np.hypot(self._deviations(), self._solution.slack)
        self.frame.workers.progress(0.9)
        return error if len(self.values) > 1 else error * np.nan

    def realisations(self, members: int) -> Iterator[np.ndarray]:
        """Yield the mean plus the error that the same fill makes of a random field with the fitted covariance."""
        mean, gaps = self.mean(), self.frame.gaps
        modelled = variances(self.frame, self.model, self.roughness, self.nugget, self.order)
        stretch = np.sqrt((self._deviations() ** 2).sum() / modelled.sum())
        noise = np.sqrt(self.nugget)[:, None] * self.roughness[gaps]
        for member, rng in enumerate(np.random.default_rng(self.frame.seed).spawn(members)):
            field = self.broad.draw(rng) + self.roughness * self.fine.draw(rng)
            seen = self._measured(field) + rng.normal(0, np.sqrt(self.model.noise))
            unseen = field[:, gaps] + rng.normal(0, noise)
            yield mean + self.scale * stretch * (unseen - self._krige(seen)[0])
            self.frame.workers.progress(0.5 + 0.5 * (member + 1) / members)

    @cached_property
    def _solution(self) -> Solution:
        estimate, field, rest = self._krige(self.values)
        slack = SLACK * np.median(np.abs(rest), axis=0)[:, None]
        return Solution(estimate, block_divergence(field) + self.trend_divergence, slack)

    def _deviations(self) -> np.ndarray:
        modelled = variances(self.frame, self.stationary, np.ones_like(self.roughness), self.nugget, self.order)
        return calibrate(self.frame, self.misses, self._solution.divergence, modelled)

    def _measured(self, images: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(images.reshape(len(images), -1).take(self.at, axis=1).T)

    def _spread(self, weights: np.ndarray, precision: type) -> list[np.ndarray]:
        """Return the broad and the fine covariance times weights, the fine one not yet made rough."""
        rough = weights * self.model.roughness[:, None]  # its range of variances is small, so single precision serves
        parts: Any = (self.broad, weights.astype(precision)), (self.fine, rough.astype(np.float32))
        return self.frame.workers.map(lambda part: part[0].spread(self.at, part[1]), parts)

    def _krige(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the estimate at the gaps, the solver's whole images (which are reused), and what it left unfitted."""
        frame, model, typical, residual = self.frame, self.model, self.typical, values.copy()

        def apply(weights: np.ndarray) -> np.ndarray:
            broad, fine = map(self._measured, self._spread(weights, np.float32))
            return broad + model.roughness[:, None] * fine + model.noise * weights

        def small(_: np.ndarray, product: float) -> bool:
            leftover = dot(residual, trust**2 * residual) / typical / LEFTOVER**2
            return max(product / self.tolerance**2, leftover) < values.size

        trust = 1 / (1 + model.noise / (LEFTOVER**2 * typical))  # what is left at a wild vector is not to be spread
        weights, converged = conjugate_gradients(
            apply, self.whitener.precision, residual, small, self.max_iterations, frame.workers
        )
        self.converged &= converged
        field, fine = self._spread(weights, np.float64)
        fine *= self.roughness
        field += fine
        # What the solver and its single precision leave is smooth, so it is interpolated rather than iterated away.
        rest = trust * (values - self._measured(field) - model.noise * weights)
        estimate = Harmonic(tolerance=1e-3)._fill(replace(frame, values=rest.T)).values
        for row, image in zip(estimate, field):
            row += image[frame.gaps]
        return estimate, field, rest
