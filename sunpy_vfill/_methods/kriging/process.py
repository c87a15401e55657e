"""A Gaussian process, fitted to one frame and conditioned on its measurements."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..base import Problem
from ..harmonic import Harmonic
from ..linear import conjugate_gradients, dot, standardise
from . import neighbours
from .adapt import adapt, stationary
from .convolution import Convolution
from .fit import fit
from .trend import guided_trend
from .variance import calibration, variances
from .vecchia import Whitener

NEIGHBOURS = 16
TOLERANCE = 0.02  # the RMS residual that is left, in standard deviations of each value given its neighbours
LEFTOVER = 10.0  # the same before whitening, which weighs a smooth residual too lightly
# Roughness is judged from about twenty values, the calibrating one among them. So true errors follow Student's law
# with as many degrees of freedom, whose 95% interval is this much wider than the normal one.
STUDENT = 1.064
UNLIKE = 5.0  # components whose sizes differ by more than this factor are scaled apart


class Process:
    """Values inside are (points, components) in coarse-to-fine order, and standardised."""

    def __init__(self, problem: Problem, max_iterations: int) -> None:
        self.problem, self.max_iterations, self.converged = problem, max_iterations, True
        shape, workers = problem.gaps.shape, problem.workers
        self.order = neighbours.coarse_to_fine(problem.measured)
        points = np.argwhere(problem.measured)[self.order].astype(np.int32)
        self.at = np.ravel_multi_index(tuple(points.T), shape)
        nearest = neighbours.predecessors(points, NEIGHBOURS, shape, problem.periodic, workers)
        evenly = len(points) // 16 + 30  # leading points, whose mean is not swayed by where measurements crowd
        self.values, self.prior_mean, self.scale = _standardise(problem, self.order, evenly)

        covariance = fit(problem, points, self.values, nearest)
        model = stationary(problem, points, covariance)
        whitener = Whitener(model, nearest, workers)
        if problem.guides and (trend := guided_trend(problem, points, self.values, whitener)) is not None:
            trend -= self._measured(trend)[:evenly].mean(axis=0)[:, None, None]
            self.values -= self._measured(trend)
            self.prior_mean = self.prior_mean + self.scale * trend[:, problem.gaps]
            del model, whitener, trend
            covariance = fit(problem, points, self.values, nearest)
            model = stationary(problem, points, covariance)
            whitener = Whitener(model, nearest, workers)
        workers.progress(0.3)
        self.blind_calibration = calibration(whitener, self.values)
        self.model, self.roughness, self.known = adapt(problem, covariance, model, self.values, whitener)
        self.whitener = whitener.rebuild(self.model)
        self.nugget = covariance.nugget[:, None] * self.roughness[problem.gaps] ** 2
        # The fine part spans a small range of variances, so single precision serves it.
        parts = (self.model.table[:, :, 0], shape, np.float64), (self.model.table[:, :, 1], shape, np.float32)
        self.broad, self.fine = workers.map(lambda part: Convolution(*part), parts)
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
        variance = variances(self.problem, self.model, self.roughness)[:, self.problem.gaps] + self.nugget
        known = self.known[self.problem.gaps]
        # Where roughness is unknown, errors are as heavy-tailed as they are under the stationary model.
        factor = known * STUDENT * calibration(self.whitener, self.values)(variance)
        factor += (1 - known) * self.blind_calibration(variance)
        return np.sqrt(variance), factor * np.sqrt(variance)

    def _measured(self, images: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(images.reshape(len(images), -1).take(self.at, axis=1).T)

    def _spread(self, weights: np.ndarray, then: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        """Return ``then`` of the broad and of the fine covariance times weights, the fine one not yet made rough."""
        parts = (self.broad, weights), (self.fine, weights * self.model.roughness[:, None])
        return self.problem.workers.map(lambda part: then(part[0].spread(self.at, part[1])), parts)

    def _krige(self, values: np.ndarray) -> np.ndarray:
        problem, model, residual = self.problem, self.model, values.copy()

        def apply(weights: np.ndarray) -> np.ndarray:
            broad, fine = self._spread(weights, self._measured)
            return broad + model.roughness[:, None] * fine + model.noise * weights

        def small(_: np.ndarray, product: float) -> bool:
            return max(product / TOLERANCE**2, dot(residual, trust**2 * residual) / typical / LEFTOVER**2) < values.size

        typical = np.median(self.whitener.sequential_variances())
        trust = 1 / (1 + model.noise / (LEFTOVER**2 * typical))  # what is left at a wild vector is not to be spread
        weights, converged = conjugate_gradients(
            apply, self.whitener.precision, residual, small, self.max_iterations, problem.workers
        )
        self.converged &= converged
        # What the solver leaves is smooth, so interpolating it does as well as twice the iterations would.
        rest = np.empty(problem.values.shape)
        rest[:, self.order] = (trust * residual).T
        broad, fine = self._spread(weights, lambda images: np.array([image[problem.gaps] for image in images]))
        estimate = broad + self.roughness[problem.gaps] * fine
        return estimate + Harmonic(tolerance=1e-3)._fill(replace(problem, values=rest)).values


def _standardise(problem: Problem, order: np.ndarray, evenly: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the values, and the centre and scale (components, 1) that were taken out, which wild values do not set."""
    values = problem.values[:, order]
    low, high = np.quantile(values, [0.02, 0.98], axis=1, keepdims=True, method="nearest")
    tame = np.where(low < high, values.clip(low, high), values)
    centre, scale = standardise(tame[:, :evenly])[1], standardise(tame)[2]
    sizes = scale * problem.unit_factors[:, None]
    if sizes.max() < UNLIKE * sizes.min():
        scale = sizes.mean() / problem.unit_factors[:, None]  # one scale, or divergence and curl lose their meaning
    return np.ascontiguousarray(((values - centre) / np.where(scale > 0, scale, 1)).T), centre, scale
