"""Which frames are tested, and which method wins."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np

from ..._gaps.survey import FrameInputs, survey
from ..._methods import MMC, Method, resolve
from ..._notices import progress_bar
from ..._numerics.workers import Workers
from .holdout import Trials, hold_out, testable
from .scores import real_weights, score

CANDIDATES = ("kriging", "harmonic", "dctpls", "mmc")
FRAMES = 3
TIE = 0.01  # the test cannot tell errors this close to the least apart, so the method that is listed first wins


def sample_frames(plan: Sequence[FrameInputs]) -> list[FrameInputs]:
    """Return the first, middle and last frames."""
    return [plan[index] for index in np.unique(np.linspace(0, len(plan) - 1, FRAMES).astype(int))]


def try_methods(
    plan: Sequence[FrameInputs], methods: Sequence[Method], rounds: int | None, progress: bool | None
) -> Trials | None:
    """Return the trials on those frames that can be tested, or None if none can."""
    with progress_bar(1, progress, "Validating") as advance, Workers() as workers:
        gappy_frames = [gappy for inputs in plan if testable(gappy := survey(inputs, workers, Counter())[0])]
        return hold_out(gappy_frames, methods, rounds, advance) if gappy_frames else None


def ranking(trials: Trials) -> np.ndarray:
    """Return the methods' numbers, the best first."""
    weights = real_weights(trials)
    errors = np.array([score(trials, index, weights)["rms"] for index in range(len(trials.guesses))])
    return np.argsort(np.maximum(errors, (1 + TIE) * errors.min()), kind="stable")


def choose(plan: Sequence[FrameInputs], lazy: bool, progress: bool | None) -> Any:
    """Return the winning method, or for lazy data a promise of it."""
    if lazy:
        return dask.delayed(_winner)(sample_frames(plan), False)
    return _winner(sample_frames(plan), progress)


def _winner(plan: Sequence[FrameInputs], progress: bool | None) -> Method:
    methods = [resolve(name) for name in CANDIDATES]
    trials = try_methods(plan, methods, None, progress)
    return MMC() if trials is None else methods[ranking(trials)[0]]
