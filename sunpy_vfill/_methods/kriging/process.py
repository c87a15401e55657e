"""The model, fitted to the measurements of one frame or a few, and conditioned on them."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import ndimage

from ..._numerics.convolution import Convolution
from ..._numerics.covariance import memories, torus_for
from ..._numerics.linear import conjugate_gradients, dot
from ..base import GappyFrame
from .adapt import adapt
from .blocks import interpolated
from .calibration import Misses, block_divergence, calibrate
from .fit import fit
from .model import FLOOR, stationary
from .neighbours import ACROSS, Pyramid, Wish
from .randomness import white_noise
from .scaling import HUGE, scaled
from .trend import guided_trend
from .variance import variances
from .vecchia import Whitener

FEW = [Wish(12), *ACROSS]  # neighbours, to judge each measurement
MANY = [Wish(28), *ACROSS, *ACROSS]  # and to precondition the solver
TOLERANCE = 0.02  # the RMS residual that is left, in standard deviations of each value given its neighbours
RAW_TOLERANCE = 10.0  # the same before whitening, which weighs a smooth residual too lightly
WILD_NOISE = 400.0  # over a usual variance given the neighbours; the residual at so noisy a value is not spread
SOLVER_DEPTH = 6  # pixels into a gap, by which the solver's error has grown to the median residual that it leaves
ENOUGH_MISSES = 500  # to calibrate a frame's errors; one with fewer measurements borrows from its neighbours in time


def best_process(frames: Sequence[GappyFrame], max_iterations: int) -> "Process":
    """
    Return the process that is wary of wild vectors, unless a small feature stands out and a trusting one does better.

    To the wary fit, a lone vortex on a still background is all wild vectors. Only one process is in memory at a time.
    """
    process = Process(frames, max_iterations)
    if not process.peaked:
        return process
    to_beat = process.mean_miss
    del process
    if (process := Process(frames, max_iterations, wary=False)).mean_miss < to_beat:
        return process
    del process
    return Process(frames, max_iterations)


class Process:
    """
    Values inside are (points, components) in row order, and standardised. Images are (components, frames, y, x).

    Results are lists, with (components, wanted pixels) for each frame that wants any.
    """

    def __init__(self, frames: Sequence[GappyFrame], max_iterations: int, wary: bool = True) -> None:
        self.frames, self.max_iterations, self.converged = frames, max_iterations, True
        self.wanting = [index for index, frame in enumerate(frames) if frame.wanted.any()]
        first, measured = frames[0], np.array([frame.measured for frame in frames])
        shape, self.workers, self.at = first.gaps.shape, first.workers, np.flatnonzero(measured)
        self.pyramid = pyramid = Pyramid(measured, first.periodic, self.workers)
        self.memories = memories(np.array([frame.time for frame in frames]))
        # The residual gathers at the edges of the gaps, so it is counted as if it all lay there.
        edge_share = 1 - ndimage.minimum_filter(measured, (1, 3, 3), mode="wrap")[measured].mean()
        self.tolerance = TOLERANCE * np.sqrt(max(edge_share, 0.05))
        nearest = pyramid.predecessors(FEW)
        evenly = pyramid.order[: len(self.at) // 16 + 30]  # points whose mean is not swayed by where measurements crowd
        raw = np.hstack([frame.values for frame in frames])
        self.values, self.centre, self.scale, self.peaked = scaled(raw, first.unit_factors, evenly, nearest, wary)
        self.stated = self._stated_variances()

        def fitted() -> tuple[Any, ...]:
            spectrum, nugget = fit(pyramid, shape, self.memories, self.values, self.stated, wary)
            model = stationary(
                spectrum,
                torus_for(shape, first.periodic, spectrum),
                self.memories,
                pyramid.points,
                nugget + self.stated,
            )
            return spectrum, nugget, model, Whitener(model, nearest, self.workers)

        spectrum, self.nugget, self.stationary, whitener = fitted()
        self.guides, self.trend = frozenset[int](), None
        if first.guides and (guided := guided_trend(frames, self.at, self.values, whitener, pyramid.order)) is not None:
            self.trend, self.guides = guided
            self.trend -= self._measured(self.trend)[evenly].mean(axis=0)[:, None, None, None]
            self.values -= self._measured(self.trend)
            del self.stationary, whitener
            spectrum, self.nugget, self.stationary, whitener = fitted()
        self.workers.progress(0.3)
        expected = whitener.sequential_variances()
        self.model, self.roughness, fine = adapt(
            pyramid, measured, spectrum, self.stationary, self.values, self.stated, whitener
        )
        sizes = np.abs(whitener.whiten(self.values)) * np.sqrt(whitener.sequential_variances() / expected)
        del whitener
        self.whitener = Whitener(self.model, pyramid.predecessors(MANY), self.workers)
        adapted = self.whitener.sequential_variances()
        self.typical = np.median(adapted)
        misses = np.abs(self.whitener.whiten(self.values)) * np.sqrt(adapted)
        self.mean_miss = (misses.mean(axis=0) * self.scale[:, 0] * first.unit_factors).sum()
        self.unseen = self._unseen_noise(sizes, expected)
        varying = (self.scale[:, 0] > 0) | (not self.scale.any())  # a constant component would dilute the other
        signal = np.maximum(expected - self.stated, FLOOR)
        shares = (self.stated / expected).mean(axis=1)
        self.misses = Misses(
            pyramid.points[:, 1:], *(part.astype(np.float32) for part in (sizes[:, varying], signal, shares))
        )
        least = 1e-3 * self.model.noise.min()
        self.broad, self.fine = self.workers.map(
            lambda share: Convolution(spectrum.scaled(share), self.model.torus, shape, least), (1 - fine, fine)
        )
        # The memories of what is estimated. Unless the stated noise shows as scatter, what does not last is noise.
        self.signal = self.memories.copy()
        if first.denoise and len(frames) > 1 and (self.unseen.any() or not self.stated.any()):
            self.signal[0] = 0
        self.workers.progress(0.5)

    def mean(self) -> list[np.ndarray]:
        """Return the best estimate."""
        return [self.centre + self.scale * estimate for estimate in self._solution[0]]

    def error(self) -> list[np.ndarray]:
        """Return the standard deviation of that estimate's error. A single measurement says nothing of it."""
        errors = []
        for index, deviation in zip(self.wanting, self._deviations):
            frame = self.frames[index]
            depth = ndimage.distance_transform_cdt(~frame.measured, "taxicab")[frame.wanted]
            solver = self._solution[2] * (np.minimum(depth / SOLVER_DEPTH, 1) if frame.measured.any() else 1)
            errors.append(self.scale * np.sqrt(deviation**2 + solver**2 + self.unseen[:, None]))
        self.workers.progress(0.9)
        return errors if len(self.values) > 1 else [error * np.nan for error in errors]

    def realisations(self, members: int) -> Iterator[list[np.ndarray]]:
        """Yield the mean plus the error that the same estimate makes of a random field with the fitted covariance."""
        means, stretches, seeds = self.mean(), [], [frame.seed for frame in self.frames]
        for index, deviation in zip(self.wanting, self._deviations):
            modelled = self._variances(self.model, index, self.roughness[index])
            stretches.append(np.sqrt(((deviation**2).sum() + self.unseen.sum() * deviation.shape[1]) / modelled.sum()))
        for member in range(members):
            white = partial(white_noise, seeds, self.frames[0].gaps.shape, member)

            def drawn(kept: np.ndarray, white: Any = white) -> np.ndarray:
                broad, fine = (
                    part.draw(partial(white, number, kept)) for number, part in enumerate((self.broad, self.fine))
                )
                return broad + self.roughness * fine

            field = drawn(self.memories)
            jitter = white(2, self.memories, 0, (len(field), *field.shape[2:])).swapaxes(0, 1)
            seen = self._measured(field) + self._measured(jitter) * np.sqrt(self.model.noise)
            if not self.frames[0].denoise:
                field += jitter * np.sqrt(self.nugget)[:, None, None, None] * self.roughness
            elif not self.signal[0].any():
                field = drawn(self.signal)
            misses = [
                self._wanted(field, index) - estimate for index, estimate in zip(self.wanting, self._krige(seen)[0])
            ]
            yield [mean + self.scale * stretch * miss for mean, stretch, miss in zip(means, stretches, misses)]
            self.workers.progress(0.5 + 0.5 * (member + 1) / members)

    def _stated_variances(self) -> np.ndarray:
        if all(frame.noise is None for frame in self.frames):
            return np.zeros_like(self.values)
        noise = np.hstack(
            [np.zeros_like(frame.values) if frame.noise is None else frame.noise for frame in self.frames]
        )
        return np.ascontiguousarray(np.minimum(noise / np.where(self.scale > 0, self.scale, np.inf), HUGE).T) ** 2

    def _unseen_noise(self, sizes: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """
        Return the variance of stated noise that does not show as scatter between neighbours, for each component.

        Such noise is shared by neighbours, as a tracker's is, so it does not average out as the model thinks.
        """
        unseen = np.zeros(len(self.scale))
        for component, (size, stated, whole) in enumerate(zip(sizes.T, self.stated.T, expected.T)):
            if np.count_nonzero(ruled := stated > whole / 2) >= 30:
                shown = (np.median(size[ruled]) / 0.6745) ** 2
                unseen[component] = np.median(stated) * max(1 - 2 * shown, 0)
        return unseen

    @cached_property
    def _solution(self) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
        """The estimates, their divergences for the calibration, and the median residual that the solver left."""
        estimates, field, rest = self._krige(self.values)
        if self.trend is not None:
            field += self.trend
            estimates = [estimate + self._wanted(self.trend, index) for index, estimate in zip(self.wanting, estimates)]
        return (
            estimates,
            [block_divergence(field[:, index]) for index in self.wanting],
            np.median(np.abs(rest), axis=0)[:, None],
        )

    @cached_property
    def _deviations(self) -> list[np.ndarray]:
        deviations, ones, of_frame = [], np.ones_like(self.roughness[0]), self.pyramid.points[:, 0]
        for index, divergence in zip(self.wanting, self._solution[1]):
            lags = np.abs(of_frame - index)
            near = lags <= np.searchsorted(np.cumsum(np.bincount(lags)), ENOUGH_MISSES)
            misses = self.misses if near.all() else Misses(*(part[near] for part in self.misses))
            deviations.append(
                calibrate(self.frames[index], misses, divergence, self._variances(self.stationary, index, ones))
            )
        return deviations

    def _variances(self, model: Any, index: int, roughness: np.ndarray) -> np.ndarray:
        frame = self.frames[index]
        result = variances(self.pyramid, model, self.signal, index, frame.wanted, roughness)
        return result if frame.denoise else result + self.nugget[:, None] * roughness[frame.wanted] ** 2

    def _measured(self, images: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(images.reshape(len(images), -1).take(self.at, axis=1).T)

    def _wanted(self, images: np.ndarray, index: int) -> np.ndarray:
        return np.array([image[index][self.frames[index].wanted] for image in images])

    def _products(self, product: Any, weights: np.ndarray, precision: type, kept: np.ndarray) -> list[np.ndarray]:
        """Return K_broad and K_fine times weights, the fine one not yet made rough."""
        rough = weights * self.model.roughness[:, None]  # its range of variances is small, so single precision serves
        parts: Any = (self.broad, weights.astype(precision)), (self.fine, rough.astype(np.float32))
        return self.workers.map(lambda part: product(part[0], self.at, part[1], kept), parts)

    def _field(self, weights: np.ndarray, kept: np.ndarray) -> np.ndarray:
        field, fine = self._products(Convolution.everywhere, weights, np.float64, kept)
        fine *= self.roughness
        field += fine
        return field

    def _krige(self, values: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Return the estimates, the solver's whole images, and what it left unfitted."""
        model, typical, residual = self.model, self.typical, values.copy()
        trust = 1 / (1 + model.noise / (WILD_NOISE * typical))

        def apply(weights: np.ndarray) -> np.ndarray:
            broad, fine = self._products(Convolution.at_pixels, weights, np.float32, self.memories)
            return broad + model.roughness[:, None] * fine + model.noise * weights

        def small(_: np.ndarray, product: float) -> bool:
            if product >= self.tolerance**2 * values.size:
                return False
            return dot(residual, trust**2 * residual) < RAW_TOLERANCE**2 * typical * values.size

        weights, converged = conjugate_gradients(
            apply, self.whitener.precision, residual, small, self.max_iterations, self.workers
        )
        self.converged &= converged
        field = self._field(weights, self.memories)
        rest = trust * (values - self._measured(field) - model.noise * weights)
        if not self.signal[0].any():
            field = self._field(weights, self.signal)
        # What the solver and its single precision leave is smooth, so it is interpolated rather than iterated away.
        for index in self.wanting:
            frame, own = self.frames[index], rest[self.pyramid.points[:, 0] == index].T
            images = np.zeros((len(own), *frame.gaps.shape), np.float32)
            images[:, frame.measured] = own
            field[:, index] += interpolated(images, frame.measured.astype(np.float32))
        return [self._wanted(field, index) for index in self.wanting], field, rest
