"""Fill the frames: at once, or as tasks of a Dask graph."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np

from .._containers import plane
from .._gaps.survey import FrameInputs, survey
from .._methods import GappyFrame, GapValues, Method, Origin, is_filled
from .._notices import progress_bar, warn
from .._numerics.workers import Workers
from .trust import skill_of

EMPTY = "There is no measured pixel{frames}, so {count} gaps stay NaN."
UNFILLED = "{count} gaps stay NaN{frames}: their part of the domain has no measured pixel, or too few of SMC's walks "
UNFILLED += "reached one. MMC fills those that SMC leaves."
UNCONVERGED = "The solver has not converged{frames}, so {count} filled pixels may be wrong. Raise max_iterations."
NOTHING_MEASURED = "data has no measured pixel: all are gaps. Check mask (True means fill), domain and threshold."
TAKEN = "{count} pixels are taken as measured{frames}, though the data was filled before and no longer tells where. "
TAKEN += "Fill the original data, or keep the record with FlowField.crop, .frames and .save."
NAMED = 20  # frames in one warning

Solve = Callable[[Method, GappyFrame], GapValues]


@dataclass(frozen=True)
class FilledFrame:
    """One filled frame."""

    images: list[np.ndarray]  # each component, of one member of an ensemble after another
    errors: list[np.ndarray] | None
    skill: np.ndarray | None
    origin: np.ndarray
    rejected: np.ndarray
    gauss: float | None
    guides: tuple[bool, ...]  # which were used
    notes: Counter[str]


def run(plan: Sequence[FrameInputs], lazy: bool, method: Any, solve: Solve, progress: bool | None) -> list[Any]:
    """Return each `FilledFrame`, or a Dask promise of it. In a lazy run ``method`` may be a promise too."""
    alone = len(plan) == 1
    with progress_bar(len(plan), progress, "Filling") as advance:
        if lazy:
            task = dask.delayed(partial(_task, solve, alone), name="inpaint")
            return [task(inputs, method) for inputs in plan]
        results: list[FilledFrame] = []
        with Workers(progress=lambda share: advance(len(results) + share)) as workers:
            for inputs in plan:
                results.append(_fill_frame(inputs, method, solve, workers, alone))
                advance(len(results))
    if all(EMPTY in result.notes for result in results):
        raise ValueError(NOTHING_MEASURED)
    announce([inputs.label for inputs in plan], [result.notes for result in results], alone)
    return results


def announce(labels: Sequence[str], notes: Sequence[Counter[str]], alone: bool) -> None:
    """Give one warning of each kind, which names the frames that it concerns."""
    for template, count in sum(notes, Counter()).items():
        named = [label for label, note in zip(labels, notes) if template in note]
        if len(named) > NAMED:
            named = [label.partition(" ")[0] for label in named]
        frames = "" if alone else f" in frame{'s' * (len(named) > 1)} {', '.join(named)}"
        warn(template.format(count=count, frames=frames))


def _task(solve: Solve, alone: bool, inputs: FrameInputs, method: Method) -> FilledFrame:
    with Workers(None if alone else 1) as workers:  # with many frames, Dask's own workers fill the cores
        result = _fill_frame(inputs, method, solve, workers, alone)
    announce([inputs.label], [result.notes], alone)
    return result


def _fill_frame(inputs: FrameInputs, method: Method, solve: Solve, workers: Workers, alone: bool) -> FilledFrame:
    notes: Counter[str] = Counter()
    try:
        gappy, rejected, gauss = survey(inputs, workers, notes)
    except ValueError as error:
        raise error if alone else ValueError(f"Frame {inputs.label}: {error}") from None
    if alone and not gappy.measured.any():
        raise ValueError(NOTHING_MEASURED)
    fill, gaps, measured = solve(method, gappy), gappy.gaps, gappy.measured
    origin = np.where(measured, np.uint8(Origin.MEASURED), np.uint8(Origin.OUTSIDE))
    left = ~np.isfinite(fill.values).all(axis=0)
    origin[gaps] = np.where(left, np.uint8(Origin.UNFILLED), np.asarray(fill.origin, np.uint8))
    notes[UNFILLED if measured.any() else EMPTY] = int(left.sum())
    notes[UNCONVERGED] = 0 if fill.converged else int((~left).sum())
    if inputs.lost:
        notes[TAKEN] = int(np.count_nonzero(measured)) if gaps.any() else 0
    if inputs.earlier is not None:
        origin[measured & is_filled(plane(inputs.earlier))] = Origin.INTERPOLATED
    guides = tuple(number in fill.guides for number in range(len(inputs.guides)))
    sources = [frame.values() for frame in inputs.components] * (len(fill.values) // len(inputs.components))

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
    skill = None if errors is None else skill_of(images, errors, origin, gappy.unit_factors)
    return FilledFrame(images, errors, skill, origin, rejected, gauss, guides, +notes)
