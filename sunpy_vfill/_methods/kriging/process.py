"""The model, conditioned on the measurements: its estimate, the error of that, and random fields that agree."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._numerics.convolution import Convolution
from ..._numerics.linear import conjugate_gradients, dot
from ..base import GappyFrame
from .blocks import interpolated
from .calibration import Misses, block_divergence, calibrate
from .model import Model
from .randomness import white_noise
from .training import best_training
from .variance import variances

TOLERANCE = 0.02  # the RMS residual that is left, in standard deviations of each value given its neighbours
RAW_TOLERANCE = 10.0  # the same before whitening, which weighs a smooth residual too lightly
WILD_NOISE = 400.0  # over a usual variance given the neighbours; the residual at so noisy a value is not spread
SOLVER_DEPTH = 6  # pixels into a gap, by which the solver's error has grown to the median residual that it leaves
ENOUGH_MISSES = 500  # to calibrate a frame's errors; one with fewer measurements borrows from its neighbours in time


class Solution(NamedTuple):
    """What is kept of the solve for the real measurements."""

    estimates: list[np.ndarray]
    divergences: list[np.ndarray]  # for the calibration
    residual: np.ndarray  # the median that the solver left, (components, 1)


class Process:
    """Results are lists, with (components, wanted pixels) for each frame that wants any."""

    def __init__(self, frames: Sequence[GappyFrame], max_iterations: int) -> None:
        self.frames, self.workers, self.max_iterations = frames, frames[0].workers, max_iterations
        self.wanting = [index for index, frame in enumerate(frames) if frame.wanted.any()]
        self.converged = True
        self.learnt = learnt = best_training(frames)
        least, shape = 1e-3 * learnt.model.noise.min(), frames[0].gaps.shape
        self.broad, self.fine = self.workers.map(
            lambda shares: Convolution(learnt.spectrum.scaled(shares), learnt.model.torus, shape, least),
            (1 - learnt.fine_shares, learnt.fine_shares),
        )
        # The memories of what is estimated. Unless the stated noise shows as scatter, what does not last is noise.
        self.signal = learnt.memories.copy()
        self.only_lasting = frames[0].denoise and len(frames) > 1 and (learnt.unseen.any() or not learnt.stated.any())
        if self.only_lasting:
            self.signal[0] = 0
        self.workers.progress(0.5)

    def mean(self) -> list[np.ndarray]:
        """Return the best estimate."""
        return [self.learnt.centre + self.learnt.scale * estimate for estimate in self._solution.estimates]

    def error(self) -> list[np.ndarray]:
        """Return the standard deviation of that estimate's error. A single measurement says nothing of it."""
        errors, learnt = [], self.learnt
        for index, deviation in zip(self.wanting, self._deviations):
            frame, of_solver = self.frames[index], self._solution.residual
            if frame.measured.any():
                depth = ndimage.distance_transform_cdt(~frame.measured, "taxicab")[frame.wanted]
                of_solver = of_solver * np.minimum(depth / SOLVER_DEPTH, 1)
            errors.append(learnt.scale * np.sqrt(deviation**2 + of_solver**2 + learnt.unseen[:, None]))
        self.workers.progress(0.9)
        return errors if len(learnt.values) > 1 else [error * np.nan for error in errors]

    def realisations(self, members: int) -> Iterator[list[np.ndarray]]:
        """Yield the mean plus the error that the same estimate makes of a random field with the fitted covariance."""
        means, stretches, learnt = self.mean(), [], self.learnt
        for index, deviation in zip(self.wanting, self._deviations):  # from the model's errors to the calibrated ones
            stated = (deviation**2).sum() + learnt.unseen.sum() * deviation.shape[1]
            stretches.append(np.sqrt(stated / self._variances(learnt.model, index, learnt.roughness[index]).sum()))
        for member in range(members):
            misses = self._random_misses(member)
            yield [mean + learnt.scale * stretch * miss for mean, stretch, miss in zip(means, stretches, misses)]
            self.workers.progress(0.5 + 0.5 * (member + 1) / members)

    def _random_misses(self, member: int) -> list[np.ndarray]:
        """Draw a field, measure it with noise, and return by how much kriging misses it."""
        learnt, first = self.learnt, self.frames[0]
        white = partial(white_noise, [frame.seed for frame in self.frames], first.gaps.shape, member)

        def drawn(memories: np.ndarray) -> np.ndarray:
            broad, fine = self.broad.draw(partial(white, 0, memories)), self.fine.draw(partial(white, 1, memories))
            return broad + learnt.roughness * fine

        field = drawn(learnt.memories)
        noise = white(2, learnt.memories, 0, (len(field), *field.shape[2:])).swapaxes(0, 1)
        seen = learnt.at_points(field) + learnt.at_points(noise) * np.sqrt(learnt.model.noise)
        if not first.denoise:
            field += noise * np.sqrt(learnt.nugget)[:, None, None, None] * learnt.roughness
        elif self.only_lasting:
            field = drawn(self.signal)
        estimate, _ = self._krige(seen)
        return [self._wanted(field, index) - self._wanted(estimate, index) for index in self.wanting]

    @cached_property
    def _solution(self) -> Solution:
        field, rest = self._krige(self.learnt.values)
        if self.learnt.trend is not None:
            field += self.learnt.trend
        return Solution(
            estimates=[self._wanted(field, index) for index in self.wanting],
            divergences=[block_divergence(field[:, index]) for index in self.wanting],
            residual=np.median(np.abs(rest), axis=0)[:, None],
        )

    @cached_property
    def _deviations(self) -> list[np.ndarray]:
        """The calibrated s, in the units of the standardised values."""
        deviations, learnt = [], self.learnt
        for index, divergence in zip(self.wanting, self._solution.divergences):
            lags = np.abs(learnt.pyramid.points[:, 0] - index)
            near = lags <= np.searchsorted(np.cumsum(np.bincount(lags)), ENOUGH_MISSES)
            misses = learnt.misses if near.all() else Misses(*(part[near] for part in learnt.misses))
            stationary = self._variances(learnt.stationary, index, np.ones_like(learnt.roughness[index]))
            deviations.append(calibrate(self.frames[index], misses, divergence, stationary))
        return deviations

    def _variances(self, model: Model, index: int, roughness: np.ndarray) -> np.ndarray:
        frame = self.frames[index]
        result = variances(self.learnt.pyramid, model, self.signal, index, frame.wanted, roughness)
        return result if frame.denoise else result + self.learnt.nugget[:, None] * roughness[frame.wanted] ** 2

    def _wanted(self, images: np.ndarray, index: int) -> np.ndarray:
        return np.array([image[index][self.frames[index].wanted] for image in images])

    def _products(
        self, product: Callable[..., np.ndarray], weights: np.ndarray, precision: type, memories: np.ndarray
    ) -> list[np.ndarray]:
        """Return K_broad and K_fine times weights, the fine one not yet made rough."""
        rough = weights * self.learnt.model.roughness[:, None]
        # K_fine has a small range of variances, so single precision always serves for it.
        jobs = [
            partial(product, self.broad, self.learnt.at, weights.astype(precision), memories),
            partial(product, self.fine, self.learnt.at, rough.astype(np.float32), memories),
        ]
        return self.workers.map(lambda job: job(), jobs)

    def _field(self, weights: np.ndarray, memories: np.ndarray) -> np.ndarray:
        """Return c(p)' times the weights at every pixel, as (components, frames, y, x)."""
        field, fine = self._products(Convolution.everywhere, weights, np.float64, memories)
        fine *= self.learnt.roughness
        field += fine
        return field

    def _krige(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimate from these values as whole images, and what the solver left unfitted."""
        learnt, model, residual = self.learnt, self.learnt.model, values.copy()
        typical = np.median(learnt.whitener.sequential_variances())
        trust = 1 / (1 + model.noise / (WILD_NOISE * typical))
        # The residual gathers at the edges of the gaps, so it is counted as if it all lay there.
        edge_share = 1 - ndimage.minimum_filter(learnt.measured, (1, 3, 3), mode="wrap")[learnt.measured].mean()
        tolerance = TOLERANCE * np.sqrt(max(edge_share, 0.05))

        def apply(weights: np.ndarray) -> np.ndarray:
            broad, fine = self._products(Convolution.at_pixels, weights, np.float32, learnt.memories)
            return broad + model.roughness[:, None] * fine + model.noise * weights

        def small(_: np.ndarray, whitened_squares: float) -> bool:
            if whitened_squares >= tolerance**2 * values.size:
                return False
            return dot(residual, trust**2 * residual) < RAW_TOLERANCE**2 * typical * values.size

        weights, converged = conjugate_gradients(
            apply, learnt.whitener.precision, residual, small, self.max_iterations, self.workers
        )
        self.converged &= converged
        field = self._field(weights, learnt.memories)
        rest = trust * (values - learnt.at_points(field) - model.noise * weights)
        if self.only_lasting:
            field = self._field(weights, self.signal)
        # What the solver and its single precision leave is smooth, so it is interpolated rather than iterated away.
        for index in self.wanting:
            measured = learnt.measured[index]
            images = np.zeros((len(field), *measured.shape), np.float32)
            images[:, measured] = rest[learnt.pyramid.points[:, 0] == index].T
            field[:, index] += interpolated(images, measured.astype(np.float32))
        return field, rest
