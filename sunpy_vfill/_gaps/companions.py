"""Images that go with the data, magnetograms and guides: which one serves a frame, and its values on that grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._containers import Frame, unwrap
from .._coordinates import Grid, coincide, from_seconds, resample

SAME_PIXEL = 0.5  # grids that agree to this many pixels are not reprojected
HOUR = 3600.0


def frames_of(name: str, images: Any, lazy: bool = False) -> list[Frame]:
    """Return the frames of a container of single images, or of a list of such containers."""
    frames = []
    for item in images if isinstance(images, list | tuple) else [images]:
        try:
            components = unwrap(item).frames(lazy)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name}: {error}") from None
        if any(len(frame) != 1 for frame in components):
            raise TypeError(f"{name}: got a flow; give images.")
        frames += [frame[0] for frame in components]
    if not frames:
        raise ValueError(f"{name}: got no images; give at least one.")
    return frames


def frame_label(index: int, seconds: float | None) -> str:
    """Name a frame in a message."""
    return str(index) if seconds is None else f"{index} ({from_seconds(seconds).isot})"


def match(name: str, offered: Sequence[float | None], wanted: Sequence[float | None]) -> list[int]:
    """Return the offered image for each wanted time: the only one, the nearest in time, or the one in its place."""
    if len(offered) == 1:
        return [0] * len(wanted)
    if None in offered or None in wanted:
        if len(wanted) % len(offered):
            raise ValueError(
                f"{name}: got {len(offered)} images for {len(wanted)} frames, and no times to match them by; give one "
                "image, or one for each frame."
            )
        return np.arange(len(offered)).repeat(len(wanted) // len(offered)).tolist()
    times = np.array(offered, float)
    near = max(min(max(0.75 * _cadence(offered), 0.5 * _cadence(wanted)), HOUR), 1.0)
    chosen = []
    for index, seconds in enumerate(np.array(wanted, float)):
        lags = np.abs(times - seconds)
        if lags.min() > near:
            raise ValueError(
                f"{name}: no image is near the time of frame {frame_label(index, seconds)}. The nearest is "
                f"{lags.min():.0f} s away and the limit is {near:.0f} s; add one, or give one image for all frames."
            )
        chosen.append(int(lags.argmin()))
    return chosen


def on_grid(
    name: str, image: np.ndarray, source: Grid | None, target: Grid | None, shape: tuple[int, ...], order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return an image on the target grid, and the pixels that it covers."""
    if source is None or target is None:
        if image.shape != shape:
            raise ValueError(
                f"{name} has shape {image.shape} and the data {shape}; give the same shape, or give both a FITS WCS "
                "so that they can be co-aligned."
            )
    elif not coincide(source, target, SAME_PIXEL):
        image, covered = resample(image, source, target, order)
        if not covered.any():
            raise ValueError(f"{name} does not overlap the data; check the coordinates and dates of both.")
        return image, covered
    return image, np.ones(shape, bool)


def _cadence(times: Sequence[float | None]) -> float:
    steps = np.diff(np.unique(np.array(times, float)))
    return float(np.median(steps)) if len(steps) else 0.0
