"""Hide measured pixels in patches cut from the real gaps, fill them, and keep the misses."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._methods import GappyFrame, Method, fill
from ..trust import depth_of

DEPTH_EDGES = np.array([1, 2, 4, 8, 16, 32, 64, 128])  # a class holds the depths up to and including its edge
SHARE = 0.1  # of the measured pixels that one round aims to hide; more would make the test harder than the real fill
MOST = 0.4  # and may hide, for the sake of one deep patch
ENOUGH = 4000  # hidden pixels
FEWEST = 20  # measured pixels


class Trials(NamedTuple):
    """All hidden pixels of all rounds. Values are in the first component's unit, less each one's measured mean."""

    gap_depths: np.ndarray  # of the real gaps
    depths: np.ndarray
    truth: np.ndarray  # (components, pixels)
    guesses: np.ndarray  # (methods, components, pixels)
    errors: np.ndarray  # the same; NaN for a method that has none
    converged: list[bool]


def testable(gappy: GappyFrame) -> bool:
    """Tell whether a frame has gaps to imitate, and pixels to spare."""
    return bool(gappy.gaps.any()) and gappy.values.shape[1] >= FEWEST


def depth_class(depths: np.ndarray) -> np.ndarray:
    """Return the number of each depth's class."""
    return np.searchsorted(DEPTH_EDGES, depths)


def hold_out(
    gappy_frames: Sequence[GappyFrame], methods: Sequence[Method], rounds: int | None, advance: Callable[[float], None]
) -> Trials:
    """Try each method on each frame. ``advance`` is told the share of the work that is done."""
    measured = sum(gappy.values.shape[1] for gappy in gappy_frames)
    rounds = rounds or int(np.clip(np.ceil(ENOUGH / (SHARE * measured)), np.ceil(3 / len(gappy_frames)), 12))
    gap_depths, depths, truth, guesses, errors = [], [], [], [], []
    converged = [True] * len(methods)
    for gappy in gappy_frames:
        rng = np.random.default_rng(gappy.seed)
        depth = depth_of(gappy.measured, gappy.periodic)
        gap_depths.append(depth[gappy.gaps])
        mean, factors = gappy.values.mean(axis=1, keepdims=True), gappy.unit_factors[:, None]
        for _ in range(rounds):
            hidden = _hide(gappy, depth, rng)
            kept = ~hidden[gappy.measured]
            measured_now, gaps_now = gappy.measured & ~hidden, gappy.gaps | hidden
            trial = replace(gappy, values=gappy.values[:, kept], measured=measured_now, gaps=gaps_now)
            depths.append(depth_of(trial.measured, gappy.periodic)[hidden])
            truth.append((gappy.values[:, ~kept] - mean) * factors)
            fills, where = [fill(method, trial) for method in methods], hidden[trial.gaps]
            converged = [so_far and answer.converged for so_far, answer in zip(converged, fills)]
            # A pixel that a method leaves unfilled scores as the mean does.
            guesses.append([np.nan_to_num(answer.values[:, where] - mean) * factors for answer in fills])
            unknown = np.full(truth[-1].shape, np.nan)
            errors.append([unknown if answer.error is None else answer.error[:, where] * factors for answer in fills])
            advance(len(depths) / (rounds * len(gappy_frames)))
    joined = [np.concatenate(arrays, axis=-1) for arrays in (gap_depths, depths, truth, guesses, errors)]
    return Trials(joined[0], joined[1], joined[2], joined[3], joined[4], converged)


def _hide(gappy: GappyFrame, depth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Copy the real gaps about random gap pixels on to random measured ones, for each class of depth in proportion."""
    hidden = np.zeros(depth.shape, bool)
    targets, sources = np.argwhere(gappy.measured), np.argwhere(gappy.gaps)
    classes = depth_class(depth[gappy.gaps])
    total = 0
    for number in np.unique(classes)[::-1]:
        choices = sources[classes == number]
        wanted = SHARE * len(targets) * len(choices) / len(sources)
        goal, misses = total + wanted, 0
        while total < goal and misses < 20:
            source, target = choices[rng.integers(len(choices))], targets[rng.integers(len(targets))]
            radius = 1.5 * depth[*source] - 1
            low = np.minimum(int(radius), np.minimum(source, target))
            high = np.minimum(int(radius) + 1, depth.shape - np.maximum(source, target))
            there, here = (tuple(map(slice, centre - low, centre + high)) for centre in (source, target))
            y, x = np.ogrid[-low[0] : high[0], -low[1] : high[1]]
            patch = gappy.gaps[there] & (y**2 + x**2 <= radius**2) & gappy.measured[here] & ~hidden[here]
            count = int(np.count_nonzero(patch))
            if 0 < count <= MOST * len(targets) - total:
                hidden[here] |= patch
                total, misses = total + count, 0
            else:
                misses += 1
    if not total:
        hidden[*targets[rng.integers(len(targets))]] = True
    return hidden
