"""Carry an image from one grid to another, with solar rotation."""

from dataclasses import replace

import astropy.units as u
import numpy as np
from scipy import ndimage
from sunpy.sun.models import differential_rotation

from .grid import Grid, Turning
from .observer import Observer
from .times import DAY

CARRINGTON_PERIOD = 27.2753 * DAY  # as seen from the Earth
DAILY_EDGE = 60.0  # degrees east of the central meridian up to which a daily synoptic map holds that day's data


def comparable(first: Grid | None, second: Grid | None) -> bool:
    """Tell whether the coordinates of two grids say how their pixels correspond."""
    if first is None or second is None or first.lacks or second.lacks:
        return False
    return first.kind == second.kind or (first.on_sphere and second.on_sphere)


def same_numbers(first: Grid, second: Grid) -> bool:
    """Tell whether two grids give their pixels the same coordinates, whatever their dates and observers."""
    if first.shape != second.shape or first.kind != second.kind:
        return False
    if first.header == second.header:
        return True
    pixels = first.lattice()
    return _within(second.pixels(first.world(*pixels)) - pixels, 1e-3)


def coincide(source: Grid, target: Grid, tolerance: float) -> bool:
    """Tell whether each pixel of two grids shows the same piece of the Sun, to a tolerance in pixels."""
    if source.shape != target.shape:
        return False
    if _is_source_of(source, target):
        source = source.at(source.time)
    same_view = (source.epoch, source.observer, source.chart) == (target.epoch, target.observer, target.chart)
    undated = None in (source.epoch, target.epoch)
    if (same_view or undated) and same_numbers(source, target):
        return True
    pixels = target.lattice()
    return _within(source_pixels(source, target, *pixels) - pixels, tolerance)


def resample(image: np.ndarray, source: Grid, target: Grid, order: int) -> tuple[np.ndarray, np.ndarray]:
    """
    Return an image on another grid, by splines of the given order, and the pixels there that it covers.

    NaN does not spread. Linear resampling on to a much coarser grid averages first.
    """
    missing = np.isnan(image)
    if missing.any() and not missing.all():
        image = from_nearest(image, missing)
    if order == 1 and (size := _pixels_per_pixel(source, target)) > 1:
        image = ndimage.uniform_filter(image, size, mode="nearest")
    if order > 1:
        image = ndimage.spline_filter(image, order, mode="reflect")
    result, covered = np.full(target.shape, np.nan), np.zeros(target.shape, bool)
    for rows, x, y in target.blocks():
        where = source_pixels(source, target, x, y)[::-1]
        half = np.reshape(source.shape, (2, 1, 1)) / 2
        inside = (np.abs(where + 0.5 - half) <= half).all(axis=0)
        covered[rows] = inside
        where = where[:, inside]
        values = ndimage.map_coordinates(image, where, order=order, mode="reflect", prefilter=False)
        values[ndimage.map_coordinates(missing, where, order=0, mode="nearest")] = np.nan
        result[rows][inside] = values
    return result, covered


def from_nearest(images: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Return images (..., y, x) in which each missing pixel has the value of the nearest other one."""
    y, x = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return images[..., y, x]


def source_pixels(source: Grid, target: Grid, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return x and y in one grid of the pieces of the Sun that another shows at these pixels."""
    if _co_aligned(source, target) and (offset := _whole_offset(source, target)) is not None:
        return np.array([x + offset[0], y + offset[1]])
    if not (source.on_sphere and target.on_sphere):
        if source.kind != target.kind:
            raise ValueError(
                f"An image with CTYPE1 = {source.header.get('CTYPE1')!r} cannot be co-aligned with one that has "
                f"{target.header.get('CTYPE1')!r}; put both on the same grid first."
            )
        return source.pixels(target.world(x, y))
    source, target = _dated(source, target), _dated(target, source)
    surface = target.surface(x, y)
    turned = surface
    if source.epoch is not None:
        since = _when(target, surface)
        # When a synoptic chart saw a place depends on its longitude, which the turn changes. So that takes two passes.
        for _ in range(2 if source.chart else 1):
            turned = _rotated(surface, _when(source, turned) - since)
    pixels = source.locate(turned)
    sky = np.isnan(surface[2])
    if source.kind == target.kind == "HPLN" and sky.any():  # off the limb nothing rotates
        pixels[:, sky] = source.pixels(target.world(x[sky], y[sky]))
    return pixels


def _co_aligned(source: Grid, target: Grid) -> bool:
    """
    Tell whether two grids with one pointing match pixel by pixel, although their dates differ.

    A de-rotated image matches any other, unless that one is known to have its own coordinates at its own time. Where
    nothing is known of the rotation, a frame of a cube matches any image that was taken during that cube.
    """
    for one, other in ((source, target), (target, source)):
        if one.turning is Turning.DEROTATED and other.turning not in (Turning.FIXED, Turning.FOLLOWING):
            return True
        if one.turning is None and one.span and other.time and one.span[0] <= other.time <= one.span[1]:
            return other.turning is not Turning.FOLLOWING and not _is_source_of(one, other)
    return False


def _whole_offset(source: Grid, target: Grid) -> np.ndarray | None:
    """Return the whole pixels between two grids that have one pointing, cropped or not."""
    if source.kind != target.kind:
        return None
    pixels = target.lattice()
    offsets = source.pixels(target.world(*pixels)) - pixels
    whole = np.round(offsets[:, 3, 3])  # at the middle of the lattice
    return whole if _within(offsets - whole[:, None, None], 1e-3) else None


def _dated(grid: Grid, other: Grid) -> Grid:
    """Return the grid at the date of its own coordinates. One that has no date shows the same instant as the other."""
    if grid.epoch is None:
        own = grid.observer
        longitudes = other.observer[:2] if own[:2] == (None, None) else own[:2]
        latitude = other.observer.latitude if own.latitude is None else own.latitude
        observer = Observer(*longitudes, latitude, own.distance or other.observer.distance)
        return replace(grid, epoch=other.epoch, observer=observer, chart=other.chart)
    return grid.at(grid.time) if _is_source_of(grid, other) else grid


def _is_source_of(grid: Grid, other: Grid) -> bool:
    """
    Tell whether ``grid`` is one of the images from which a reprojected flow, on ``other``, was tracked.

    That is taken to be so for a single slice of a cube that has the flow's pointing. Its coordinates then hold at its
    own time, and not at the date of its cube.
    """
    lone = grid.turning is None and grid.span is not None and grid.span[0] == grid.span[1]
    return lone and other.turning is Turning.REPROJECTED and _whole_offset(grid, other) is not None


def _when(grid: Grid, surface: np.ndarray) -> np.ndarray:
    """Return when a dated grid saw these places. A synoptic chart saw each as it crossed the central meridian."""
    if grid.chart is None:
        return np.asarray(grid.epoch)
    # Degrees east of the central meridian at the chart's date. Places in the east have yet to cross it.
    east = grid.observer.longitudes(grid.epoch)[1] - np.degrees(np.arctan2(surface[1], surface[0]))
    edge = 180.0 if grid.chart == "rotation" else DAILY_EDGE
    east = (east - edge) % 360 - 360 + edge
    if grid.chart != "rotation":
        east = np.minimum(east, 0)  # a daily chart shows the east as it is on that day
    return grid.epoch + east / 360 * CARRINGTON_PERIOD


def _rotated(surface: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """Carry places in the Carrington frame on in time, by the differential rotation of Howard et al. (1990)."""
    if not np.any(elapsed):
        return surface
    a, b, c = surface
    latitude = np.arcsin(c.clip(-1, 1)) * u.rad
    howard = differential_rotation(1 * u.day, latitude, model="howard").rad
    carrington = differential_rotation(1 * u.day, latitude, model="rigid").rad
    turn = (howard - carrington) * elapsed / DAY
    return np.array([a * np.cos(turn) - b * np.sin(turn), a * np.sin(turn) + b * np.cos(turn), c])


def _pixels_per_pixel(source: Grid, target: Grid) -> int:
    """Return the width of a target pixel in source pixels, rounded to an odd number so that a mean stays centred."""
    x, y = target.lattice()
    here, right, up = (source_pixels(source, target, x + dx, y + dy) for dx, dy in ((0, 0), (1, 0), (0, 1)))
    widths = np.minimum(np.hypot(*(right - here)), np.hypot(*(up - here)))
    if not np.isfinite(widths).any():
        return 1
    width = int(np.nanmedian(widths) + 1e-3)
    return width if width % 2 else width + 1


def _within(offsets: np.ndarray, tolerance: float) -> bool:
    """Tell whether all offsets (2, ...) that are known are this short, and at least one is known."""
    distances = np.hypot(*offsets)
    return bool(np.isfinite(distances).any() and np.nanmax(distances) <= tolerance)
