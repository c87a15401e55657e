"""Fill the frames: at once, or as tasks of a Dask graph."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._gaps.survey import Job, Survey, survey
from .._methods import Fill, Method, Origin, Problem
from .._notices import progress_bar, warn
from .._numerics.workers import Workers
from .plan import Plan

EMPTY = "There is no measured pixel{frames}, so {count} gaps stay NaN."
UNFILLED = "{count} gaps stay NaN{frames}: their part of the domain has no measured pixel, or too few of SMC's walks "
UNFILLED += "reached one. MMC fills those that SMC leaves."
UNCONVERGED = "The solver has not converged{frames}, so {count} filled pixels may be wrong. Raise max_iterations."
NOTHING_MEASURED = "data has no measured pixel: all are gaps. Check mask (True means fill), domain and threshold."
NAMED = 20  # frames in one warning

Solve = Callable[[Method, Problem], Fill]


@dataclass(frozen=True)
class Outcome:
    """One filled frame."""

    images: list[np.ndarray]  # each component, of one member of an ensemble after another
    errors: list[np.ndarray] | None
    origin: np.ndarray
    rejected: np.ndarray
    gauss: float | None
    notes: Counter[str]


def run(plan: Plan, method: Any, solve: Solve, progress: bool | None) -> list[Any]:
    """Return an `Outcome` for each job, or a Dask promise of one. In a lazy run ``method`` may be a promise too."""
    alone = len(plan.jobs) == 1
    with progress_bar(len(plan.jobs), progress, "Filling") as advance:
        if plan.lazy:
            import dask

            task = dask.delayed(partial(_task, solve, alone), name="inpaint")
            return [task(job, method) for job in plan.jobs]
        outcomes: list[Outcome] = []
        with Workers(progress=lambda share: advance(len(outcomes) + share)) as workers:
            for job in plan.jobs:
                outcomes.append(_fill_frame(job, method, solve, workers, alone))
                advance(len(outcomes))
    if all(EMPTY in outcome.notes for outcome in outcomes):
        raise ValueError(NOTHING_MEASURED)
    announce([job.label for job in plan.jobs], [outcome.notes for outcome in outcomes], alone)
    return outcomes


def announce(labels: Sequence[str], notes: Sequence[Counter[str]], alone: bool) -> None:
    """Give one warning of each kind, which names the frames that it concerns."""
    for template, count in sum(notes, Counter()).items():
        named = [label for label, note in zip(labels, notes) if template in note]
        if len(named) > NAMED:
            named = [label.partition(" ")[0] for label in named]
        frames = "" if alone else f" in frame{'s' * (len(named) > 1)} {', '.join(named)}"
        warn(template.format(count=count, frames=frames))


def _task(solve: Solve, alone: bool, job: Job, method: Method) -> Outcome:
    with Workers(None if alone else 1) as workers:  # with many frames, Dask's own workers fill the cores
        outcome = _fill_frame(job, method, solve, workers, alone)
    announce([job.label], [outcome.notes], alone)
    return outcome


def _fill_frame(job: Job, method: Method, solve: Solve, workers: Workers, alone: bool) -> Outcome:
    try:
        found = survey(job, workers)
    except ValueError as error:
        raise error if alone else ValueError(f"Frame {job.label}: {error}") from None
    if alone and not found.problem.measured.any():
        raise ValueError(NOTHING_MEASURED)
    return _outcome(found, solve(method, found.problem))


def _outcome(found: Survey, fill: Fill) -> Outcome:
    gaps, measured, notes = found.problem.gaps, found.problem.measured, found.notes
    origin = np.where(measured, np.uint8(Origin.MEASURED), np.uint8(Origin.OUTSIDE))
    left = ~np.isfinite(fill.values).all(axis=0)
    origin[gaps] = np.where(left, np.uint8(Origin.UNFILLED), np.asarray(fill.origin, np.uint8))
    notes[UNFILLED if measured.any() else EMPTY] = int(left.sum())
    notes[UNCONVERGED] = 0 if fill.converged else int((~left).sum())
    sources = found.images * (len(fill.values) // len(found.images))

    def placed(values: np.ndarray, image: np.ndarray) -> np.ndarray:
        values[left] = np.nan
        image[gaps] = values
        return image

    images = [placed(values, source.copy()) for values, source in zip(fill.values, sources)]
    errors = None
    if fill.error is not None:
        errors = [
            placed(error, np.full(gaps.shape, np.nan, source.dtype)) for error, source in zip(fill.error, sources)
        ]
    return Outcome(images, errors, origin, found.rejected, found.gauss, +notes)
