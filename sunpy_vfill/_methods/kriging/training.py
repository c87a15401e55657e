"""The measurements of one frame or a few, and the model that is learnt from them."""

from collections.abc import Sequence

import numpy as np

from ..._numerics.covariance import memories, torus_for
from ..base import GappyFrame
from .adapt import adapt
from .calibration import Misses
from .fit import fit
from .model import FLOOR, stationary
from .neighbours import ACROSS, Pyramid, Wish
from .scaling import HUGE, scaled
from .trend import guided_trend
from .vecchia import Whitener

FEW = [Wish(12), *ACROSS]  # neighbours, to judge each measurement
MANY = [Wish(28), *ACROSS, *ACROSS]  # and to precondition the solver


class Training:
    """Values are (points, components) in row order, and standardised. Images are (components, frames, y, x)."""

    def __init__(self, frames: Sequence[GappyFrame], wary: bool) -> None:
        self.frames, self.wary, self.workers = frames, wary, frames[0].workers
        self.measured = np.array([frame.measured for frame in frames])
        self.at = np.flatnonzero(self.measured)
        self.pyramid = Pyramid(self.measured, frames[0].periodic, self.workers)
        self.memories = memories(np.array([frame.time for frame in frames]))

        nearest = self.pyramid.predecessors(FEW)
        evenly = self.pyramid.order[: len(self.at) // 16 + 30]  # their mean is not swayed by where measurements crowd
        raw = np.hstack([frame.values for frame in frames])
        self.values, self.centre, self.scale, self.peaked = scaled(raw, frames[0].unit_factors, evenly, nearest, wary)
        self.stated = self._stated_variances()

        self._fit(nearest)
        self.guides: frozenset[int] = frozenset()
        self.trend: np.ndarray | None = None
        if frames[0].guides:
            self._remove_trend(nearest, evenly)
        self.workers.progress(0.3)
        self._adapt()

    def at_points(self, images: np.ndarray) -> np.ndarray:
        """Return the values of images at the measured pixels."""
        return np.ascontiguousarray(images.reshape(len(images), -1).take(self.at, axis=1).T)

    def mean_miss(self) -> float:
        """Return how far a measurement lies from its prediction by its predecessors, in the unit of the data."""
        misses = np.abs(self.whitener.whiten(self.values)) * np.sqrt(self.whitener.sequential_variances())
        return float((misses.mean(axis=0) * self.scale[:, 0] * self.frames[0].unit_factors).sum())

    def _stated_variances(self) -> np.ndarray:
        if all(frame.noise is None for frame in self.frames):
            return np.zeros_like(self.values)
        noise = np.hstack(
            [np.zeros_like(frame.values) if frame.noise is None else frame.noise for frame in self.frames]
        )
        return np.ascontiguousarray(np.minimum(noise / np.where(self.scale > 0, self.scale, np.inf), HUGE).T) ** 2

    def _fit(self, nearest: np.ndarray) -> None:
        """Fit the stationary model, which is the same everywhere."""
        shape = self.measured.shape[1:]
        self.spectrum, self.nugget = fit(self.pyramid, shape, self.memories, self.values, self.stated, self.wary)
        torus = torus_for(shape, self.pyramid.periodic, self.spectrum)
        noise = self.nugget + self.stated
        self.stationary = stationary(self.spectrum, torus, self.memories, self.pyramid.points, noise)
        self.whitener = Whitener(self.stationary, nearest, self.workers)

    def _remove_trend(self, nearest: np.ndarray, evenly: np.ndarray) -> None:
        """
        Take out what the guides predict, and fit the rest.

        That is done twice, because the first covariance still holds the trend, and so misjudges what is chance.
        """
        whole = self.values
        for _ in range(2):
            trend, guides = guided_trend(self.frames, self.at, whole, self.whitener, self.pyramid.order)
            if trend is None:
                return
            trend -= self.at_points(trend)[evenly].mean(axis=0)[:, None, None, None]
            self.trend, self.guides, self.values = trend, guides, whole - self.at_points(trend)
            del self.stationary, self.whitener  # to make room for the next
            self._fit(nearest)

    def _adapt(self) -> None:
        """Adapt the model to each place, and keep the stationary one's misses for the calibration."""
        expected = self.whitener.sequential_variances()
        self.model, self.roughness, self.fine_shares = adapt(
            self.pyramid, self.measured, self.spectrum, self.stationary, self.values, self.stated, self.whitener
        )
        sizes = np.abs(self.whitener.whiten(self.values)) * np.sqrt(self.whitener.sequential_variances() / expected)
        self.unseen = _unseen_noise(sizes, self.stated, expected)
        varying = (self.scale[:, 0] > 0) | (not self.scale.any())  # a constant component would dilute the other
        self.misses = Misses(
            places=self.pyramid.points[:, 1:],
            sizes=sizes[:, varying].astype(np.float32),
            variances=np.maximum(expected - self.stated, FLOOR).astype(np.float32),
            noise_shares=(self.stated / expected).mean(axis=1).astype(np.float32),
        )
        del self.whitener
        self.whitener = Whitener(self.model, self.pyramid.predecessors(MANY), self.workers)


def best_training(frames: Sequence[GappyFrame]) -> Training:
    """
    Learn the model that is wary of wild vectors, unless a small feature stands out and a trusting one does better.

    To the wary fit, a lone vortex on a still background is all wild vectors. Only one model is in memory at a time.
    """
    training = Training(frames, wary=True)
    if not training.peaked:
        return training
    to_beat = training.mean_miss()
    del training
    training = Training(frames, wary=False)
    if training.mean_miss() < to_beat:
        return training
    del training
    return Training(frames, wary=True)


def _unseen_noise(sizes: np.ndarray, stated: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """
    Return the variance of stated noise that does not show as scatter between neighbours, for each component.

    Such noise is shared by neighbours, as a tracker's is, so it does not average out as the model thinks.
    """
    unseen = np.zeros(sizes.shape[1])
    for component, (size, noise, whole) in enumerate(zip(sizes.T, stated.T, expected.T)):
        mostly_noise = noise > whole / 2
        if np.count_nonzero(mostly_noise) >= 30:
            shown = (np.median(size[mostly_noise]) / 0.6745) ** 2
            unseen[component] = np.median(noise) * max(1 - 2 * shown, 0)
    return unseen
