"""
The mean of a series over time, and its error.

The frames are summed in pairs, then pairs of pairs, so a lazy series takes little memory. On the way, the differences
between neighbouring blocks show how the flow's scatter falls with the length of a mean, and so how it is correlated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from astropy.nddata import StdDevUncertainty
from scipy import ndimage
from scipy.optimize import nnls

from .._containers import float_type, is_lazy, plane, unwrap
from .._coordinates import Grid
from .._coordinates.keys import without_place
from .._coordinates.projection import BARE
from .._methods import is_filled, is_measured
from .._pipeline.plan import record_is_lost
from .._pipeline.report import Report, least_measured
from .._pipeline.trust import depth_of
from .arithmetic import Pair, origins_of, stated_error, values, with_errors
from .build import new_component
from .parts import check_one_series, intervals

NEIGHBOURHOOD, BORROWED = 7, 4  # a pixel's scatter borrows this many degrees of freedom from a square of this side


class Step(NamedTuple):
    """Two neighbouring blocks of frames, compared over the pixels that have values in both."""

    lengths: tuple[int, int]
    scarcity: tuple[float, float]  # of each, the mean of one over the number of a pixel's values
    square: float  # the mean squared difference of their means


@dataclass(frozen=True)
class Sums:
    """One component over a run of frames. The arrays are (y, x)."""

    frames: int  # that are not empty
    count: np.ndarray  # of values
    mean: np.ndarray
    squares: np.ndarray  # of their differences from that mean
    fills: np.ndarray  # how many of the values were filled,
    fill_errors: np.ndarray  # and the sum of their standard deviations
    noise: np.ndarray  # the same sum for the measured values
    origin: np.ndarray  # the highest code among the values; without any, that of the last frame
    power: float  # the sum of each frame's variance over its pixels
    steps: list[Step]


def time_mean(pair: Pair, report: Report | None) -> tuple[Pair, Report | None]:
    """Return the mean over the frames, with its error as the uncertainty."""
    stacks = unwrap(pair).parts[0]
    stack, origin = stacks[0], origins_of(pair, stacks, report)
    check_one_series(stack, "averaged")
    lazy = is_lazy(origin) or any(is_lazy(item.data) for item in pair)
    defer: Callable[[Any], Any] = dask.delayed if lazy else lambda function: function
    grid, origins = _grid(stack), stack.split(origin, lazy)
    cards = {"vf_mean": stack.count} | ({"vf_lost": True} if record_is_lost(stacks) else {})
    components, errors = [], []
    for item, own in zip(pair, stacks):
        frames = zip(own.split(values(item, own), lazy), own.split(stated_error(item, origin), lazy), origins)
        result = defer(_result)(_summed(list(frames), defer), dtype := float_type(own.data.dtype))
        mean, error, codes = (
            da.from_delayed(result[index], own.frame_shape, meta=np.empty((0, 0), kind)) if lazy else result[index]
            for index, kind in enumerate((dtype, dtype, np.dtype(np.uint8)))
        )
        kept = {key: value for key, value in without_place(item.meta).items() if key != "vf_frame"}
        components.append(new_component(mean, [grid], own.unit, kept | cards))
        components[-1].uncertainty = StdDevUncertainty(error, copy=False)
        errors.append(error)
    pair = components[0], components[1]
    if report is None:
        return pair, None
    rejected = np.moveaxis(report.rejected, stack.axes, (-2, -1)).any(axis=tuple(range(len(stack.lead_shape))))
    report = replace(report, origin=codes, rejected=rejected)
    return pair, with_errors(report, pair, None if report.error is None else errors)


def _grid(stack: Any) -> Grid:
    """Return the grid of the middle frame, dated at the mean time."""
    grid = stack.grids[(stack.count - 1) // 2] if stack.grids else Grid(BARE, stack.frame_shape)
    if stack.seconds is None:
        return grid
    ends = stack.seconds if (pairs := intervals(stack)) is None else pairs
    grid = grid if stack.grids else grid.at(stack.seconds[0])
    return replace(grid, time=float(stack.seconds.mean()), start=None, interval=(float(ends.min()), float(ends.max())))


def _summed(frames: Sequence[tuple[Any, Any, Any]], defer: Callable[[Any], Any]) -> Any:
    if len(frames) == 1:
        return defer(_of_frame)(*frames[0])
    half = len(frames) // 2
    return defer(_joined)(_summed(frames[:half], defer), _summed(frames[half:], defer))


def _of_frame(image: Any, error: Any, origin: Any) -> Sums:
    image, error, origin = plane(image).astype(float), plane(error), plane(origin)
    filled = is_filled(origin) & np.isfinite(image)
    measured = is_measured(origin) & np.isfinite(image)
    known = filled | measured
    if np.isnan(error[filled]).any():
        error = np.where(np.isnan(error), _likely_error(image, measured), error)
    return Sums(
        frames=int(known.any()),
        count=known.astype(np.int32),
        mean=np.where(known, image, 0),
        squares=np.zeros(image.shape),
        fills=filled.astype(np.int32),
        fill_errors=np.where(filled, error, 0),
        noise=np.where(measured, error, 0),
        origin=origin,
        power=float(image[known].var()) if known.any() else 0.0,
        steps=[],
    )


def _likely_error(image: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Return the error of a fill that states none: how much measurements differ that lie its depth apart."""
    if not measured.any():
        return np.full(image.shape, np.nan)
    seen, lags, halves = np.where(measured, image, np.nan), [], []
    for lag in 2 ** np.arange(int(np.log2(max(image.shape))) + 1):
        squares = np.append((seen[lag:] - seen[:-lag]) ** 2, (seen[:, lag:] - seen[:, :-lag]) ** 2)
        if np.isfinite(squares).any():
            lags.append(lag)
            halves.append(np.nanmean(squares) / 2)
    variogram = np.maximum.accumulate([*halves, np.nanvar(seen)])
    return np.sqrt(np.interp(depth_of(measured, (False, False)), [*lags, max(image.shape)], variogram))


def _joined(first: Sums, second: Sums) -> Sums:
    count, both = first.count + second.count, (first.count > 0) & (second.count > 0)
    step, weight = second.mean - first.mean, second.count / np.maximum(count, 1)
    origin = np.where(
        both, least_measured(first.origin, second.origin), np.where(first.count, first.origin, second.origin)
    )
    steps = []
    if both.any():
        scarcity = float(np.mean(1 / first.count[both])), float(np.mean(1 / second.count[both]))
        steps = [Step((first.frames, second.frames), scarcity, float(np.mean(step[both] ** 2)))]
    return Sums(
        frames=first.frames + second.frames,
        count=count,
        mean=first.mean + weight * step,
        squares=first.squares + second.squares + first.count * weight * step**2,
        fills=first.fills + second.fills,
        fill_errors=first.fill_errors + second.fill_errors,
        noise=first.noise + second.noise,
        origin=origin,
        power=first.power + second.power,
        steps=first.steps + second.steps + steps,
    )


def _result(sums: Sums, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean, its standard deviation and its origins."""
    known = sums.count > 0
    if not known.any():
        return np.full(known.shape, np.nan, dtype), np.full(known.shape, np.nan, dtype), sums.origin
    count, freedom = np.maximum(sums.count, 1), np.maximum(sums.count - 1, 0).astype(float)
    pooled = sums.squares.sum() / max(freedom.sum(), 1)
    nearby = [ndimage.uniform_filter(part, NEIGHBOURHOOD).clip(0) for part in (sums.squares, freedom)]
    scatter = (sums.squares + BORROWED * (nearby[0] + 1e-3 * pooled) / (nearby[1] + 1e-3)) / (freedom + BORROWED)
    variance = scatter * (1 / count + _shared_variance(sums.steps, sums.frames))
    # What a fill misses is flow, and averages out no faster than the flow itself does.
    persistent = min(sums.mean[known].var() * sums.frames / sums.power, 1) if sums.power > 0 else 1
    variance += (sums.fill_errors / count) ** 2 * np.maximum(persistent, 1 / np.maximum(sums.fills, 1))
    # Noise that is stated, but does not show as scatter, is the same in every frame.
    noise = (sums.noise / count) ** 2
    if (stated := (noise > 0) & np.isfinite(noise)).any():
        variance += noise * max(1 - scatter[stated].mean() / noise[stated].mean(), 0)
    if not freedom.any():  # no pixel has two values, so only stated errors are known
        variance[(sums.noise == 0) & ~(sums.fill_errors > 0)] = np.nan
    mean, error = (np.where(known, part, np.nan).astype(dtype) for part in (sums.mean, np.sqrt(variance)))
    return mean, error, sums.origin


def _shared_variance(steps: list[Step], frames: int) -> float:
    """
    Return the mean covariance of two different frames, over the variance of the frames about their mean.

    White noise plus a first-order autoregression is fitted to the differences between blocks. Its memory may be half
    as long as the series; anything slower cannot be told from the steady flow.
    """
    kinds = [
        [step for step in steps if step.lengths == lengths] for lengths in sorted({step.lengths for step in steps})
    ]
    seen = np.array([np.mean([step.square for step in kind]) for kind in kinds])
    if len(kinds) < 2 or not seen.all():
        return 0.0

    def pairs(length: int, memory: float) -> float:
        """Return the sum of the correlations over all ordered pairs of different frames in a block."""
        lags = np.arange(1, length)
        return float(2 * np.sum((length - lags) * memory**lags))

    def expected(kind: list[Step], memory: float) -> float:
        (a, b), scarcity = kind[0].lengths, np.mean([step.scarcity for step in kind], axis=0)
        within = np.array([pairs(length, memory) / max(length * (length - 1), 1) for length in (a, b)])
        across = (pairs(a + b, memory) - pairs(a, memory) - pairs(b, memory)) / (a * b)
        return float(np.sum(within + (1 - within) * scarcity) - across)

    fits: list[tuple[float, int, float]] = []
    for memory in (*np.exp(-1 / np.geomspace(0.4, frames / 2, 24)), -0.3, -0.6):
        model = np.array([[expected(kind, part) for part in (0.0, memory)] for kind in kinds])
        weights, misfit = nnls(model / seen[:, None], np.ones(len(seen)))
        shared = weights[1] * pairs(frames, memory) / (frames * (frames - 1))
        fits.append((round(misfit, 3), len(fits), shared / (weights.sum() - shared)))
    return min(fits)[2]
