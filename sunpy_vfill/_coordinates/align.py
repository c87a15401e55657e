"""Co-alignment, with solar rotation."""

import astropy.units as u
import numpy as np
from scipy import ndimage
from sunpy.sun.models import differential_rotation

from .grid import Grid


def same_numbers(first: Grid, second: Grid) -> bool:
    """Tell whether two grids give their pixels the same coordinates, whatever their dates and observers."""
    if first.shape != second.shape or first.kind != second.kind:
        return False
    if first.header == second.header:
        return True
    pixels = _lattice(first)
    return _within(second.pixels(first.world(*pixels)) - pixels, 1e-3)


def coincide(source: Grid, target: Grid, tolerance: float) -> bool:
    """Tell whether each pixel of two grids shows the same piece of the Sun, to a tolerance in pixels."""
    if source.shape != target.shape:
        return False
    if (source.header == target.header or None in (source.seconds, target.seconds)) and same_numbers(source, target):
        return True
    pixels = _lattice(target)
    return _within(_source_pixels(source, target, *pixels) - pixels, tolerance)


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
        where = _source_pixels(source, target, x, y)[::-1]
        half = np.reshape(source.shape, (2, 1, 1)) / 2
        inside = covered[rows] = (np.abs(where + 0.5 - half) <= half).all(axis=0)
        where = where[:, inside]
        values = ndimage.map_coordinates(image, where, order=order, mode="reflect", prefilter=False)
        values[ndimage.map_coordinates(missing, where, order=0, mode="nearest")] = np.nan
        result[rows][inside] = values
    return result, covered


def from_nearest(images: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Return images (..., y, x) in which each missing pixel has the value of the nearest other one."""
    y, x = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return images[..., y, x]


def _source_pixels(source: Grid, target: Grid, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    if (offset := _offset_in_cube(source, target)) is not None:
        return np.array([x + offset[0], y + offset[1]])
    if not (source.on_sphere and target.on_sphere):
        if source.kind != target.kind:
            raise ValueError(
                f"An image with CTYPE1 = {source.header.get('CTYPE1')!r} cannot be co-aligned with one that has "
                f"{target.header.get('CTYPE1')!r}; put both on the same grid first."
            )
        return source.pixels(target.world(x, y))
    if source.seconds is None or target.seconds is None:  # with one date or none, both show the same instant
        source, target = _dated(source, target), _dated(target, source)
    a, b, c = surface = target.surface(x, y)
    if elapsed := (source.seconds or 0) - (target.seconds or 0):
        latitude = np.arcsin(c.clip(-1, 1)) * u.rad
        rates = [differential_rotation(1 * u.day, latitude, model=model).rad for model in ("howard", "rigid")]
        turn = (rates[0] - rates[1]) * elapsed / 86400
        surface = np.array([a * np.cos(turn) - b * np.sin(turn), a * np.sin(turn) + b * np.cos(turn), c])
    pixels = source.locate(surface)
    if source.kind == target.kind == "HPLN" and (sky := np.isnan(c)).any():  # off the limb nothing rotates
        pixels[:, sky] = source.pixels(target.world(x[sky], y[sky]))
    return pixels


def _offset_in_cube(source: Grid, target: Grid) -> np.ndarray | None:
    """Return the whole pixels between a cube, cropped or not, and an image that is co-aligned as its frames are."""
    during = any(
        cube.span and image.seconds is not None and cube.span[0] <= image.seconds <= cube.span[1]
        for cube, image in ((source, target), (target, source))
    )
    if not during or source.kind != target.kind:
        return None
    pixels = _lattice(target)
    offsets = source.pixels(target.world(*pixels)) - pixels
    whole = np.round(offsets[:, 3, 3])
    return whole if _within(offsets - whole[:, None, None], 1e-3) else None


def _dated(grid: Grid, other: Grid) -> Grid:
    shared = ("DATE-", "TIMESYS", "HGLN_OBS", "HGLT_OBS", "CRLN_OBS", "CRLT_OBS", "DSUN_OBS")
    lent = {key: value for key, value in other.header.items() if key.startswith(shared)}
    return grid if grid.seconds is not None else Grid(lent | grid.header, grid.shape)


def _pixels_per_pixel(source: Grid, target: Grid) -> int:
    """Return the width of a target pixel in source pixels, rounded to an odd number so that a mean stays centred."""
    x, y = _lattice(target)
    here, right, up = (_source_pixels(source, target, x + dx, y + dy) for dx, dy in ((0, 0), (1, 0), (0, 1)))
    widths = np.minimum(np.hypot(*(right - here)), np.hypot(*(up - here)))
    return int(np.nanmedian(widths) + 1e-3) // 2 * 2 + 1 if np.isfinite(widths).any() else 1


def _lattice(grid: Grid) -> np.ndarray:
    return np.array(np.meshgrid(*(np.linspace(0.02, 0.98, 7) * size - 0.5 for size in grid.shape[::-1])))


def _within(offsets: np.ndarray, tolerance: float) -> bool:
    distances = np.hypot(*offsets)
    return bool(np.isfinite(distances).any() and np.nanmax(distances) <= tolerance)
