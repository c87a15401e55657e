"""Images that go with the data, magnetograms and guides: which one serves a frame, and its values on that grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np

from .._containers import Frame, is_lazy, unwrap
from .._coordinates import Grid, coincide, is_dated, resample, time_text
from .._coordinates.align import comparable
from .._coordinates.rotation import is_ambiguous, own_times, rotation_shown, settled, with_own_pointings, witnesses

SAME_PIXEL = 0.5  # grids that agree to this many pixels are not reprojected
HOUR = 3600.0


def frames_of(name: str, images: Any, lazy: bool = False) -> list[Frame]:
    """Return the frames of a container of single images, or of a list of such containers or of frames."""
    frames = []
    for item in images if isinstance(images, list | tuple) else [images]:
        try:
            components = [(item,)] if isinstance(item, Frame) else unwrap(item).frames(lazy)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name}: {error}") from None
        if any(len(frame) != 1 for frame in components):
            raise TypeError(f"{name}: got a flow; give images.")
        frames += [frame[0] for frame in components]
    if not frames:
        raise ValueError(f"{name}: got no images; give at least one.")
    grids = [frame.grid for frame in frames if frame.grid]
    if len(grids) < len(frames):
        return frames
    return [
        frame if grid is frame.grid else replace(frame, grid=grid, seconds=grid.time)
        for frame, grid in zip(frames, own_times(grids))
    ]


def companion_frames(name: str, images: Any, lazy: bool = False) -> list[Frame]:
    """Return `frames_of`, and let the pixels of a series with one pointing tell whether it was de-rotated."""
    frames = frames_of(name, images, lazy)
    grids = [frame.grid for frame in frames if frame.grid]
    if len(grids) < len(frames):
        return frames
    if not is_ambiguous(grids):
        return [replace(frame, grid=grid) for frame, grid in zip(frames, with_own_pointings(grids))]
    defer = dask.delayed if lazy and any(is_lazy(frame.data) for frame in frames) else lambda function: function
    share = defer(_rotation_shown)([(frames[early], frames[late]) for early, late in witnesses(grids)])
    first = min(grids, key=lambda grid: grid.time or 0)
    return [replace(frame, grid=defer(settled)(frame.grid, first, share)) for frame in frames]


def frame_label(index: int, seconds: float | None) -> str:
    """Name a frame in a message."""
    return str(index) if seconds is None else f"{index} ({time_text(seconds)})"


def on_one_clock(*series: Sequence[float | None]) -> bool:
    """Tell whether times can be compared: all are dates, or all count from a first frame."""
    return all(None not in times for times in series) and len({is_dated(times[0]) for times in series}) == 1


def match(
    name: str, offered: Sequence[float | None], wanted: Sequence[float | None], only: int | None = None
) -> list[int]:
    """
    Return the offered image for each wanted time, or for ``only`` one of them.

    That is the only image, or the nearest in time, or without times the one in its place. Flows from a series of
    images are one fewer than those, and each then takes the first of its pair.
    """
    numbers = range(len(wanted)) if only is None else [only]
    if len(offered) == 1:
        return [0] * len(numbers)
    if not on_one_clock(offered, wanted):
        if len(wanted) % len(offered) and len(offered) != len(wanted) + 1:
            raise ValueError(
                f"{name}: got {len(offered)} images for {len(wanted)} frames, and no times to match them by; give one "
                "image, or one for each frame."
            )
        return [index // max(len(wanted) // len(offered), 1) for index in numbers]
    times = np.array(offered, float)
    near = max(min(max(0.75 * _cadence(offered), 0.5 * _cadence(wanted)), HOUR), 1.0)
    chosen = []
    for index in numbers:
        lags = np.abs(times - wanted[index])
        if lags.min() > near:
            raise ValueError(
                f"{name}: no image is near the time of frame {frame_label(index, wanted[index])}. The nearest is "
                f"{lags.min():.0f} s away and the limit is {near:.0f} s; add one, or give one image for all frames."
            )
        chosen.append(int(lags.round(3).argmin()))
    return chosen


def on_grid(
    name: str, image: np.ndarray, source: Grid | None, target: Grid | None, shape: tuple[int, ...], order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return an image on the target grid, and the pixels that it covers."""
    if source is None or target is None or not comparable(source, target):
        if image.shape != shape:
            raise ValueError(
                f"{name} has shape {image.shape} and the data {shape}; give the same shape, or give both a WCS of one "
                "kind so that they can be co-aligned."
            )
    elif not coincide(source, target, SAME_PIXEL):
        image, covered = resample(image, source, target, order)
        if not covered.any():
            raise ValueError(f"{name} does not overlap the data; check the coordinates and dates of both.")
        return image, covered
    return image, np.ones(shape, bool)


def _rotation_shown(pairs: Sequence[Sequence[Any]]) -> float | None:
    return rotation_shown([[(frame.grid.at(frame.seconds), frame.image()) for frame in pair] for pair in pairs])


def _cadence(times: Sequence[float | None]) -> float:
    steps = np.diff(np.unique(np.array(times, float)))
    return float(np.median(steps)) if len(steps) else 0.0
