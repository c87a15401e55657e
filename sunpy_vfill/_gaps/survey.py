"""From one frame and all that the user said about it, to the problem that a method solves."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._containers import Frame, plane
from .._coordinates import Grid, from_nearest
from .._methods import Periodic, Problem
from .._numerics.workers import Workers
from .companions import on_grid
from .outliers import find_outliers
from .weak_field import UNCOVERED, weak_pixels

ZEROS = "{count} pixels are exactly zero and there are no gaps{frames}. This looks like tracker output, in which "
ZEROS += "zero means untracked; pass mask=(vm == 0), or use FlowField.from_flct."
UNGUIDED = "The guide is missing at {count} pixels{frames}; its nearest values stand in for them."
ZERO_SHARE = 0.1


@dataclass(frozen=True)
class Job:
    """One frame's work. It holds no container, so it can be sent to another process."""

    label: str
    components: tuple[Frame, ...]
    masks: list[Any]
    domain: Any  # an array, or None for the solar disc
    magnetograms: list[Frame]
    gauss: float | None
    outliers: Any
    guides: list[Frame]
    periodic: Periodic
    seed: np.random.SeedSequence

    @property
    def grid(self) -> Grid | None:
        return self.components[0].grid or self.components[-1].grid


class Survey(NamedTuple):
    problem: Problem
    images: list[np.ndarray]
    rejected: np.ndarray
    gauss: float | None
    notes: Counter[str]  # templates of warnings, and the pixels that each concerns


def survey(job: Job, workers: Workers) -> Survey:
    """Read a frame and find its gaps."""
    images, missing = zip(*(frame.read() for frame in job.components))
    gaps, shape, gauss = np.logical_or.reduce(missing), images[0].shape, None
    notes: Counter[str] = Counter()
    domain = _domain(job, shape)
    for mask in job.masks:
        gaps |= plane(mask)
    if job.magnetograms:
        weak, covered, gauss = weak_pixels(job.magnetograms, job.gauss, job.grid, shape)
        gaps |= weak
        notes[UNCOVERED] = int(np.count_nonzero(domain & ~covered))
    gaps &= domain
    measured, rejected = domain & ~gaps, np.zeros(shape, bool)
    if not gaps.any() and job.components[0].data.dtype.kind == "f":
        zeros = int(np.count_nonzero(np.logical_and.reduce([domain, *(image == 0 for image in images)])))
        notes[ZEROS] = zeros if max(ZERO_SHARE * domain.sum(), 9) < zeros < domain.sum() else 0
    if job.outliers is not None and measured.any():
        for image, frame in zip(images, job.components):
            rejected[measured] |= find_outliers(job.outliers, image, frame.unit, measured, job.periodic)
        gaps, measured = gaps | rejected, measured & ~rejected

    units = [frame.unit for frame in job.components]
    factors = [1.0 if unit is None or units[0] is None else unit.to(units[0]) for unit in units]
    guides = tuple(_guide(frame, job.grid, domain, notes) for frame in job.guides)
    values = np.array([image[measured] for image in images], float)
    problem = Problem(values, measured, gaps, job.periodic, job.seed, np.array(factors), workers, guides)
    return Survey(problem, list(images), rejected, gauss, +notes)


def _domain(job: Job, shape: tuple[int, ...]) -> np.ndarray:
    if job.domain is not None:
        domain = np.ascontiguousarray(plane(job.domain))
    else:
        domain = job.grid.disc() if job.grid else np.ones(shape, bool)
        if not domain.any():
            raise ValueError("The data lies wholly off the solar disc; pass domain='all' to fill it all the same.")
    return domain


def _guide(frame: Frame, grid: Grid | None, domain: np.ndarray, notes: Counter[str]) -> np.ndarray:
    image, _ = on_grid("guide", frame.image(), frame.grid, grid, domain.shape, order=1)
    unknown = np.isnan(image) | ~domain
    notes[UNGUIDED] += int(np.count_nonzero(unknown & domain))
    if np.count_nonzero(unknown & domain) > np.count_nonzero(domain) / 2:
        raise ValueError("guide is missing over most of the data; give a complete image of the same scene.")
    return from_nearest(image, unknown)
