"""Which frames are tested, and which method wins."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._gaps.survey import Job, survey
from ..._methods import MMC, Method, resolve
from ..._notices import progress_bar
from ..._numerics.workers import Workers
from ..plan import Plan
from .holdout import Trials, hold_out, testable
from .scores import real_weights, score

CANDIDATES = ("kriging", "harmonic", "dctpls", "mmc")
FRAMES = 3
TIE = 0.01  # the test cannot tell errors this close to the least apart, so the method that is listed first wins


def sample_jobs(plan: Plan) -> list[Job]:
    """Return the first, middle and last frames."""
    return [plan.jobs[index] for index in np.unique(np.linspace(0, len(plan.jobs) - 1, FRAMES).astype(int))]


def try_methods(
    jobs: Sequence[Job], methods: Sequence[Method], rounds: int | None, progress: bool | None
) -> Trials | None:
    """Return the trials on those frames that can be tested, or None if none can."""
    with progress_bar(1, progress, "Validating") as advance, Workers() as workers:
        problems = [problem for job in jobs if testable(problem := survey(job, workers).problem)]
        return hold_out(problems, methods, rounds, advance) if problems else None


def ranking(trials: Trials) -> np.ndarray:
    """Return the methods' numbers, the best first."""
    weights = real_weights(trials)
    errors = np.array([score(trials, index, weights)["rms"] for index in range(len(trials.guesses))])
    return np.argsort(np.maximum(errors, (1 + TIE) * errors.min()), kind="stable")


def choose(plan: Plan, progress: bool | None) -> Any:
    """Return the winning method, or for lazy data a promise of it."""
    if plan.lazy:
        import dask

        return dask.delayed(_winner)(sample_jobs(plan), False)
    return _winner(sample_jobs(plan), progress)


def _winner(jobs: Sequence[Job], progress: bool | None) -> Method:
    methods = [resolve(name) for name in CANDIDATES]
    trials = try_methods(jobs, methods, None, progress)
    return MMC() if trials is None else methods[ranking(trials)[0]]
