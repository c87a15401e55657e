"""A Gaussian process, fitted to one frame and conditioned on its measurements."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from ..base import Problem
from ..harmonic import Harmonic
from ..linear import conjugate_gradients, dot, standardise
from . import neighbours
from .adapt import adapt, stationary
from .calibration import Misses, block_divergence, calibrate
from .convolution import Convolution
from .covariance import Covariance, Model
from .fit import fit
from .trend import guided_trend
from .variance import variances
from .vecchia import Whitener

NEIGHBOURS = 16
# The RMS residual that is left, in standard deviations of each value given its neighbours. It gathers at the edges of
# the gaps, and so is counted as if it all lay there.
TOLERANCE = 0.02
LEFTOVER = 20.0  # the same before whitening, which weighs a smooth residual too lightly
UNLIKE = 5.0  # components whose sizes differ by more than this factor are scaled apart


class Process:
    """Values inside are (points, components) in row order, and standardised."""

    def __init__(self, problem: Problem, max_iterations: int) -> None:
        self.problem, self.max_iterations, self.converged = problem, max_iterations, True
        shape, workers = problem.gaps.shape, problem.workers
        self.order = order = neighbours.coarse_to_fine(problem.measured)
        points = np.argwhere(problem.measured).astype(np.int32)
        self.at = np.flatnonzero(problem.measured)
        beside_gap = ndimage.maximum_filter(problem.gaps, 3, mode="wrap")[problem.measured]
        self.edge_share = max(beside_gap.mean(), 0.03)
        nearest = neighbours.predecessors(problem, points, order, NEIGHBOURS)
        evenly = order[: len(points) // 16 + 30]  # points whose mean is not swayed by where measurements crowd
        self.values, self.prior_mean, self.scale = _standardise(problem, evenly)

        def fitted() -> tuple[Covariance, Model, Whitener]:
            covariance = fit(problem, points, self.values, nearest, order)
            model = stationary(problem, points, covariance)
            return covariance, model, Whitener(model, nearest, workers)

        covariance, self.stationary, whitener = fitted()
        self.trend_divergence: np.ndarray | float = 0.0
        if problem.guides and (trend := guided_trend(problem, points, self.values, whitener, order)) is not None:
            trend -= self._measured(trend)[evenly].mean(axis=0)[:, None, None]
            self.values -= self._measured(trend)
            self.prior_mean = self.prior_mean + self.scale * trend[:, problem.gaps]
            self.trend_divergence = block_divergence(trend)
            del self.stationary, whitener, trend
            covariance, self.stationary, whitener = fitted()
        workers.progress(0.3)
        self.nugget, expected = covariance.nugget, whitener.sequential_variances()
        self.model, self.roughness = adapt(problem, covariance, self.stationary, self.values, whitener)
        self.whitener = whitener.rebuild(self.model)
        adapted = whitener.sequential_variances()
        self.typical = np.median(adapted)
        sizes = np.abs(whitener.whiten(self.values)) * np.sqrt(adapted / expected)
        varying = self.scale[:, 0] >= min(self.scale.max(), np.finfo(float).tiny)  # a constant component has no misses
        self.misses = Misses(sizes[:, varying].astype(np.float32), expected.astype(np.float32))
        self.broad, self.fine = workers.map(lambda part: Convolution(self.model.table[:, :, part], shape), range(2))
        workers.progress(0.5)

    def mean(self) -> np.ndarray:
        """Return the best estimate at the gaps."""
        return self.prior_mean + self.scale * self._solution[0]

    def error(self) -> np.ndarray:
        """Return the standard deviation of that estimate's error. A single measurement says nothing of it."""
        error = self.scale * self._deviations()
        self.problem.workers.progress(0.9)
        return error if len(self.values) > 1 else error * np.nan

    def realisations(self, members: int) -> Iterator[np.ndarray]:
        """Yield the mean plus the error that the same fill makes of a random field with the fitted covariance."""
        mean, gaps = self.mean(), self.problem.gaps
        modelled = variances(self.problem, self.model, self.roughness, self.nugget, self.order)
        stretch = np.sqrt((self._deviations() ** 2).sum() / modelled.sum())
        noise = np.sqrt(self.nugget)[:, None] * self.roughness[gaps]
        for member, rng in enumerate(np.random.default_rng(self.problem.seed).spawn(members)):
            field = self.broad.draw(rng) + self.roughness * self.fine.draw(rng)
            seen = self._measured(field) + rng.normal(0, np.sqrt(self.model.noise))
            unseen = field[:, gaps] + rng.normal(0, noise)
            yield mean + self.scale * stretch * (unseen - self._krige(seen)[0])
            self.problem.workers.progress(0.5 + 0.5 * (member + 1) / members)

    @cached_property
    def _solution(self) -> tuple[np.ndarray, np.ndarray]:
        estimate, field = self._krige(self.values)
        return estimate, block_divergence(field) + self.trend_divergence

    def _deviations(self) -> np.ndarray:
        modelled = variances(self.problem, self.stationary, np.ones_like(self.roughness), self.nugget, self.order)
        return calibrate(self.problem, self.misses, self._solution[1], modelled)

    def _measured(self, images: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(images.reshape(len(images), -1).take(self.at, axis=1).T)

    def _spread(self, weights: np.ndarray, precision: type) -> list[np.ndarray]:
        """Return the broad and the fine covariance times weights, the fine one not yet made rough."""
        rough = weights * self.model.roughness[:, None]  # its range of variances is small, so single precision serves
        parts: Any = (self.broad, weights.astype(precision)), (self.fine, rough.astype(np.float32))
        return self.problem.workers.map(lambda part: part[0].spread(self.at, part[1]), parts)

    def _krige(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimate at the gaps, and nearly the same as whole images, which the next call overwrites."""
        problem, model, typical, residual = self.problem, self.model, self.typical, values.copy()

        def apply(weights: np.ndarray) -> np.ndarray:
            broad, fine = map(self._measured, self._spread(weights, np.float32))
            return broad + model.roughness[:, None] * fine + model.noise * weights

        def small(_: np.ndarray, product: float) -> bool:
            leftover = dot(residual, trust**2 * residual) / typical / LEFTOVER**2
            return max(product / TOLERANCE**2 / self.edge_share, leftover) < allowed

        # A field without noise is smoother than the model can say. Its errors are small, and so must the solver's be.
        allowed = np.clip(dot(values, self.whitener.precision(values)), values.size / 100, values.size)
        trust = 1 / (1 + model.noise / (LEFTOVER**2 * typical))  # what is left at a wild vector is not to be spread
        weights, converged = conjugate_gradients(
            apply, self.whitener.precision, residual, small, self.max_iterations, problem.workers
        )
        self.converged &= converged
        field, fine = self._spread(weights, np.float64)
        fine *= self.roughness
        field += fine
        # What the solver and its single precision leave is smooth, so it is interpolated rather than iterated away.
        rest = trust * (values - self._measured(field) - model.noise * weights)
        estimate = Harmonic(tolerance=1e-3)._fill(replace(problem, values=rest.T)).values
        for row, image in zip(estimate, field):
            row += image[problem.gaps]
        return estimate, field


def _standardise(problem: Problem, evenly: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the values, and the centre and scale (components, 1) that were taken out, which wild values do not set."""
    values = problem.values
    low, high = np.quantile(values, [0.02, 0.98], axis=1, keepdims=True, method="nearest")
    tame = np.where(low < high, values.clip(low, high), values)
    centre, scale = standardise(tame[:, evenly])[1], standardise(tame)[2]
    sizes = scale * problem.unit_factors[:, None]
    if sizes.max() < UNLIKE * sizes.min():
        scale = sizes.mean() / problem.unit_factors[:, None]  # one scale, or divergence and curl lose their meaning
    return np.ascontiguousarray(((values - centre) / np.where(scale > 0, scale, 1)).T), centre, scale
