"""A Gaussian process, fitted to one frame and conditioned on its measurements."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import Problem
from ..harmonic import Harmonic
from ..linear import conjugate_gradients, dot, standardise
from ..workers import spans
from . import neighbours
from .adapt import adapt, stationary
from .convolution import Convolution
from .fit import fit
from .trend import guided_trend
from .variance import calibration, variances
from .vecchia import Whitener

NEIGHBOURS = 16
TOLERANCE = 0.02  # the RMS residual that is left, in standard deviations of each value given its neighbours
LEFTOVER = 20.0  # the same before whitening, which weighs a smooth residual too lightly
# Roughness is judged from about twenty values, the calibrating one among them. So true errors follow Student's law
# with as many degrees of freedom, whose 95% interval is this much wider than the normal one.
STUDENT = 1.064
UNLIKE = 5.0  # components whose sizes differ by more than this factor are scaled apart


class Process:
    """Values inside are (points, components) in row order, and standardised."""

    def __init__(self, problem: Problem, max_iterations: int) -> None:
        self.problem, self.max_iterations, self.converged = problem, max_iterations, True
        shape, workers = problem.gaps.shape, problem.workers
        self.order = order = neighbours.coarse_to_fine(problem.measured)
        points = np.argwhere(problem.measured).astype(np.int32)
        self.at = np.flatnonzero(problem.measured)
        nearest = neighbours.predecessors(problem, points, order, NEIGHBOURS)
        evenly = order[: len(points) // 16 + 30]  # points whose mean is not swayed by where measurements crowd
        self.values, self.prior_mean, self.scale = _standardise(problem, evenly)

        covariance = fit(problem, points, self.values, nearest, order)
        model = stationary(problem, points, covariance)
        whitener = Whitener(model, nearest, workers)
        if problem.guides and (trend := guided_trend(problem, points, self.values, whitener, order)) is not None:
            trend -= self._measured(trend)[evenly].mean(axis=0)[:, None, None]
            self.values -= self._measured(trend)
            self.prior_mean = self.prior_mean + self.scale * trend[:, problem.gaps]
            del model, whitener, trend
            covariance = fit(problem, points, self.values, nearest, order)
            model = stationary(problem, points, covariance)
            whitener = Whitener(model, nearest, workers)
        workers.progress(0.3)
        self.blind_calibration = calibration(whitener, self.values)
        self.model, self.roughness, self.known = adapt(problem, covariance, model, self.values, whitener)
        self.whitener = whitener.rebuild(self.model)
        self.nugget = covariance.nugget[:, None] * self.roughness[problem.gaps] ** 2
        self.broad, self.fine = workers.map(lambda part: Convolution(self.model.table[:, :, part], shape), range(2))
        workers.progress(0.5)

    def mean(self) -> np.ndarray:
        """Return the best estimate at the gaps."""
        return self.prior_mean + self.scale * self._krige(self.values)

    def error(self) -> np.ndarray:
        """Return the standard deviation of that estimate's error. A single measurement says nothing of it."""
        self.problem.workers.progress(0.9)
        error = self.scale * self._deviations()[1]
        return error if len(self.values) > 1 else error * np.nan

    def realisations(self, members: int) -> Iterator[np.ndarray]:
        """Yield the mean plus the error that the same fill makes of a random field with the fitted covariance."""
        mean, gaps = self.mean(), self.problem.gaps
        modelled, calibrated = self._deviations()
        stretch = np.sqrt((calibrated**2).sum() / (modelled**2).sum())
        for member, rng in enumerate(np.random.default_rng(self.problem.seed).spawn(members)):
            field = self.broad.draw(rng) + self.roughness * self.fine.draw(rng)
            seen = self._measured(field) + rng.normal(0, np.sqrt(self.model.noise))
            unseen = field[:, gaps] + rng.normal(0, np.sqrt(self.nugget))
            yield mean + self.scale * stretch * (unseen - self._krige(seen))
            self.problem.workers.progress(0.5 + 0.5 * (member + 1) / members)

    def _deviations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the model's standard deviations at the gaps, and the calibrated ones."""
        modelled = variances(self.problem, self.model, self.roughness, self.order)[:, self.problem.gaps] + self.nugget
        calibrated, known = np.empty_like(modelled), self.known[self.problem.gaps]
        adapted = calibration(self.whitener, self.values)
        for span in spans(len(known), 2**16):
            variance = modelled[:, span]
            # Where roughness is unknown, errors are as heavy-tailed as they are under the stationary model.
            factor = known[span] * STUDENT * adapted(variance) + (1 - known[span]) * self.blind_calibration(variance)
            calibrated[:, span] = factor * np.sqrt(variance)
        return np.sqrt(modelled, out=modelled), calibrated

    def _measured(self, images: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(images.reshape(len(images), -1).take(self.at, axis=1).T)

    def _spread(self, weights: np.ndarray, precision: type) -> list[np.ndarray]:
        """Return the broad and the fine covariance times weights, the fine one not yet made rough."""
        rough = weights * self.model.roughness[:, None]  # its range of variances is small, so single precision serves
        parts: Any = (self.broad, weights.astype(precision)), (self.fine, rough.astype(np.float32))
        return self.problem.workers.map(lambda part: part[0].spread(self.at, part[1]), parts)

    def _krige(self, values: np.ndarray) -> np.ndarray:
        problem, model, residual = self.problem, self.model, values.copy()

        def apply(weights: np.ndarray) -> np.ndarray:
            broad, fine = map(self._measured, self._spread(weights, np.float32))
            return broad + model.roughness[:, None] * fine + model.noise * weights

        def small(_: np.ndarray, product: float) -> bool:
            return max(product / TOLERANCE**2, dot(residual, trust**2 * residual) / typical / LEFTOVER**2) < values.size

        typical = np.median(self.whitener.sequential_variances())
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
        return estimate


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
