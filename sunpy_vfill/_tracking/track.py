"""Flows from images."""

import numbers
from functools import lru_cache
from itertools import pairwise
from typing import Any

import astropy.units as u
import numpy as np

from .._containers import Frame
from .._coordinates import Grid, coincide, resample, same_numbers
from .._flow.build import components
from .._flow.field import FlowField
from .._flow.geometry import check_scale, pixel_sizes, pixel_steps
from .._gaps.companions import frame_label, frames_of
from .._notices import progress_bar, warn
from .._units import SPEED, limit_in, missing_unit
from .flct import find_shifts

DRIFT_PER_PAIR, DRIFT_IN_ALL = 0.15, 0.5  # pixels; a patch that follows the Sun this well is tracked as it is


def track(
    images: Any,
    *,
    sigma: float = 4,
    threshold: Any = None,
    average: int = 1,
    step: int = 1,
    kr: float | None = None,
    align: bool | None = None,
    progress: bool | None = None,
) -> FlowField:
    """
    Measure flows by Fourier local correlation tracking. It needs the extra ``track``.

    FLCT's speeds come out 10 to 30% low, and are not corrected for that.

    Parameters
    ----------
    images : list of Maps, `~sunpy.map.MapSequence`, `~ndcube.NDCube` or `~ndcube.NDCubeSequence`
        Magnetograms or intensity images. They are put in order of time. Time steps and pixel sizes come from their
        headers.
    sigma : float
        The width of FLCT's window, in pixels.
    threshold : `~astropy.units.Quantity`, optional
        Pixels where the absolute mean of the two images is below this are not tracked. For images without a unit it
        is a number. By default all pixels are tracked.
    average : int
        The length of a running mean over the images, which lowers their noise before they are tracked.
    step : int
        Track between every ``step``-th of those means. Rempel et al. (2022) have ``average=5, step=4``.
    kr : float, optional
        FLCT's low-pass filter, as a share of the highest wavenumber. By default there is none.
    align : bool, optional
        Whether to reproject the images on to the first one's grid with solar rotation, which takes Howard's
        differential rotation out of the flow. By default that is done unless they all have the same coordinates, or
        follow the Sun already. The header key ``VF_ALIGN`` records it.
    progress : bool, optional
        As for `inpaint`.

    Returns
    -------
    FlowField
        In km/s, NaN where untracked and within two ``sigma`` of a missing pixel. One flow is two Maps, and a series is
        two cubes (time, y, x). A flow has the time of the first of its two images.

    References
    ----------
    Fisher & Welsch 2008, ASP Conference Series 383, 373.

    Examples
    --------
    >>> import astropy.units as u
    >>> import sunpy_vfill as vf
    >>> vf.track(vf.sample.magnetograms(3, (48, 64)), threshold=50 * u.G)
    <FlowField of two NDCubes, shape (2, 48, 64), km / s, not filled>
    """
    check_settings(sigma, average, step, kr, align)
    frames = _in_order(frames_of("images", images))
    if len(frames) < average + step:
        raise ValueError(f"images: got {len(frames)}; with average={average} and step={step} give {average + step}.")
    grids, unit = [check_scale(frame.grid) for frame in frames], frames[0].unit
    limit = _threshold(threshold, unit)
    align = needs_alignment(grids) if align is None else align
    if not align and len({grid.shape for grid in grids}) > 1:
        raise ValueError("Got align=False for images of different shapes; let them be aligned.")
    grid = grids[(average - 1) // 2]

    @lru_cache(maxsize=average)
    def image(index: int) -> np.ndarray:
        frame = frames[index]
        values = frame.image(unit)
        if align and not coincide(grids[index], grid, 1e-3):
            values, covered = resample(values, grids[index], grid, order=3)
            if not covered.any():
                raise ValueError(f"images: {frame_label(index, frame.seconds)} does not overlap the first.")
        return np.where(np.isnan(sizes[0]), np.nan, values)

    sizes = pixel_sizes(pixel_steps(grid)) * u.m.to(u.km)
    runs = [range(start, start + average) for start in range(0, len(frames) - average + 1, step)]
    times = np.array([np.mean([frames[index].seconds or 0 for index in run]) for run in runs])
    means = (np.mean([image(index) for index in run], axis=0) for run in runs)
    flows = np.empty((2, len(runs) - 1, *grid.shape))
    with progress_bar(len(runs) - 1, progress, "Tracking") as advance:
        for number, (first, second) in enumerate(pairwise(means)):
            for share in find_shifts(first, second, sigma, kr, limit, flows[:, number]):
                advance(number + share)
            flows[:, number] *= sizes / (times[number + 1] - times[number])
    if np.isnan(flows).all():
        warn(f"No pixel was tracked; check the images, and threshold={threshold}.")
    cards: dict[str, Any] = {"vf_sigma": float(sigma), "vf_avg": int(average), "vf_step": int(step)}
    cards |= {"vf_align": align, "vf_dt": round(float(np.median(np.diff(times))), 3)}
    cards |= {} if threshold is None else {"vf_tthr": str(threshold)}
    cards |= {} if kr is None else {"vf_kr": float(kr)}
    if len(runs) == 2:
        return FlowField(*components(flows[:, 0], grid, SPEED, cards))
    return FlowField(*components(flows, grid, SPEED, cards, times[:-1]))


def check_settings(sigma: Any, average: Any, step: Any, kr: Any, align: Any) -> None:
    """Refuse bad settings of `track`."""
    if not isinstance(sigma, numbers.Real) or not 0.5 <= float(sigma) <= 200:
        raise ValueError(f"Got sigma={sigma!r}; give a number of pixels from 0.5 to 200.")
    for name, value in (("average", average), ("step", step)):
        if not isinstance(value, numbers.Integral) or value < 1:
            raise ValueError(f"Got {name}={value!r}; give a whole number of images from 1.")
    if kr is not None and (not isinstance(kr, numbers.Real) or not 0 < float(kr) < 20):
        raise ValueError(f"Got kr={kr!r}; give a number between 0 and 20, such as 0.5, or None.")
    if not isinstance(align, bool | None):
        raise TypeError(f"Got align={align!r}; give True, False or None.")


def _in_order(frames: list[Frame]) -> list[Frame]:
    for index, frame in enumerate(frames):
        if frame.seconds is None:
            raise ValueError(
                f"images: number {index} has no time; give a Map with DATE-OBS, or a cube with a time axis."
            )
        first = frames[0].unit
        if (frame.unit is None) != (first is None) or (frame.unit and not frame.unit.is_equivalent(first)):
            raise ValueError(f"images: number {index} is in '{frame.unit}' and the first in '{first}'; give one kind.")
    ordered = sorted(frames, key=lambda frame: frame.seconds or 0)
    for index, (earlier, later) in enumerate(pairwise(ordered)):
        if earlier.seconds == later.seconds:
            raise ValueError(
                f"images: {frame_label(index, later.seconds)} and the next have the same time; mend DATE-OBS."
            )
    return ordered


def _threshold(threshold: Any, unit: u.UnitBase | None) -> float:
    if threshold is None:
        return 0.0
    if unit is None and isinstance(threshold, u.Quantity):
        raise missing_unit(f"threshold={threshold} is a Quantity, but the first image", "G")
    if unit is None:
        return limit_in("threshold", u.Quantity(threshold), u.one, "50")
    return limit_in("threshold", threshold, unit, f"50 * u.Unit('{unit}')")


def needs_alignment(grids: list[Grid], drift_in_all: float = DRIFT_IN_ALL) -> bool:
    """Tell whether successive images neither share their coordinates nor follow the Sun."""
    if all(same_numbers(grid, grids[0]) for grid in grids[1:]):
        return False
    follow = all(coincide(*pair, DRIFT_PER_PAIR) for pair in pairwise(grids))
    return not (follow and coincide(grids[-1], grids[0], drift_in_all))
