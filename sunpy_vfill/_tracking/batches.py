"""Reconstruct a few consecutive frames of a series in one solve."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import astropy.units as u
import numpy as np

from .._coordinates.scale import pixel_sizes, pixel_steps
from .._methods import Origin, Periodic
from .._motion.model import EQUATIONS, Reconstruction
from .._numerics.workers import Workers
from .._pipeline.trust import skill_of
from .series import ImagePair, pair_images

INFORMED = 0.5  # the skill from which a pixel counts as measured
NO_FLOW = "{fault}{{frames}}, so no flow can be measured. It is given as zero, with a guess as its error."
BORROWED = "{fault}{{frames}}, so the flow there comes from the neighbouring frames alone."
UNCONVERGED = "The solver has not converged{frames}, so the flow there may be too smooth."


class Solved(NamedTuple):
    """One frame."""

    flow: np.ndarray  # (2, y, x), in km/s
    error: np.ndarray
    skill: np.ndarray  # (y, x)
    origin: np.ndarray
    notes: Counter[str]  # its warnings


@dataclass(frozen=True)
class Batch:
    """Pairs that are solved together. Those at the places ``own`` give frames, and the others only inform them."""

    pairs: Sequence[ImagePair]
    own: range
    method: Reconstruction
    periodic: Periodic

    def solve(self, workers: Workers) -> list[Solved]:
        from .._motion.estimate import estimate
        from .._motion.fit import Fit
        from .._motion.pairs import Pairs

        method = self.method
        prepared = Pairs(*pair_images(self.pairs, method.step, workers), self.periodic, workers)
        prior = Fit(np.array(method._variances), EQUATIONS[method.equation], method._shared_noise)
        flows, errors, converged = estimate(prepared, prior, self.own)
        frames = []
        for place, flow, error in zip(self.own, flows, errors):
            kilometres = pixel_sizes(pixel_steps(self.pairs[place].midpoint)) * u.m.to(u.km)
            flow *= kilometres / method.step
            error *= kilometres / method.step
            origin = np.where(np.isfinite(flow).all(axis=0), np.uint8(Origin.SOLVED), np.uint8(Origin.OUTSIDE))
            # In pixels, so that those at the limb, which are very long, do not rule the flow's variance
            skill = skill_of(flow / kilometres, error / kilometres, origin, (1.0, 1.0))
            origin[skill >= INFORMED] = Origin.DENOISED
            notes = Counter({UNCONVERGED: int(not converged)})
            if fault := prepared.faults[place]:
                notes[(NO_FLOW if all(prepared.faults) else BORROWED).format(fault=fault)] = 1
            frames.append(Solved(flow, error, skill, origin, +notes))
        return frames

    def deferred(self) -> "Batch":
        """Return the batch with its lazy images as promises."""
        return replace(self, pairs=[pair.deferred() for pair in self.pairs])


def batches(pairs: Sequence[ImagePair], method: Reconstruction, periodic: Periodic) -> list[Batch]:
    """Cut a series into runs of frames, each with a window of others on both sides. Only their number decides that."""
    window, result = method.window, []
    size = len(pairs) if len(pairs) <= 4 * window else max(2 * window, 1)
    for first in range(0, len(pairs), size):
        start, stop = max(first - window, 0), min(first + size, len(pairs))
        result.append(Batch(pairs[start : stop + window], range(first - start, stop - start), method, periodic))
    return result
