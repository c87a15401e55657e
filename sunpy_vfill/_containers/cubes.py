"""NDCubes, their sequences and collections."""

import copy
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time
from astropy.wcs import WCS
from ndcube import NDCollection, NDCube, NDCubeSequence
from ndcube.wcs.tools import unwrap_wcs_to_fitswcs
from sunpy.map import GenericMap

from .._coordinates import Grid, from_seconds, to_seconds
from .._coordinates.grid import header_wcs, wcs_header
from .._notices import quiet
from .._units import parse_unit
from .base import Contents, FrameStack, single, unwrap
from .nddata import blank_value, shallow_copy, updated

EVEN = 1e-3  # seconds; times that lie this close to a straight line go into the WCS itself
YEAR_1900 = -2.2e9  # in seconds; earlier times count from FITS's default epoch, because the WCS names none


@unwrap.register(NDCube)
def unwrap_cube(cube: NDCube) -> Contents:
    """The image axes are found from the WCS."""
    if isinstance(cube, GenericMap):  # a later sunpy may make Maps cubes
        return unwrap.dispatch(GenericMap)(cube)
    return single(_stack(cube))


@unwrap.register(NDCubeSequence)
def unwrap_cube_sequence(sequence: NDCubeSequence) -> Contents:
    """The frames of each cube follow those of the last."""

    def join(parts: list[tuple[Any, ...]], report: Any) -> NDCubeSequence:
        return sequence._new_instance([part[0] for part in parts], copy.deepcopy(sequence.meta), sequence._common_axis)

    return Contents([(_stack(cube),) for cube in sequence.data], join, stacked=True)


@unwrap.register(NDCollection)
def unwrap_collection(collection: NDCollection) -> Contents:
    """Each member has its own gaps."""
    all_contents = [unwrap(member) for member in collection.values()]

    def join(parts: list[tuple[Any, ...]], report: Any) -> NDCollection:
        new, rest = collection.copy(), iter(parts)
        new.meta = copy.deepcopy(collection.meta)
        for key, contents in zip(collection, all_contents):
            dict.__setitem__(new, key, contents.join([next(rest) for _ in contents.parts], report))
        return new

    parts = [part for contents in all_contents for part in contents.parts]
    return Contents(parts, join, stacked=True, members=[len(contents.parts) for contents in all_contents])


def cube_like(source: NDCube, data: Any, unit: u.UnitBase, cards: dict[str, Any]) -> NDCube:
    """Return a cube with the coordinates of another, and nothing else of it."""
    new = _own_coordinates(shallow_copy(source, data, None, None, dict(cards)))
    new._unit = unit
    return new


def new_cube(
    data: Any, grid: Grid, unit: u.UnitBase | None, cards: dict[str, Any], seconds: np.ndarray | None = None
) -> NDCube:
    """Return a cube (y, x) or (frames, y, x). Even times are an axis of its WCS, uneven ones an extra coordinate."""
    header = {key: value for key, value in grid.header.items() if not key.startswith(("MJDREF", "DATEREF"))}
    if data.ndim == 3:
        header |= {"WCSAXES": 3, "CTYPE3": "FRAME", "CRPIX3": 1.0, "CRVAL3": 0.0, "CDELT3": 1.0}
    if seconds is not None and np.abs(seconds - np.linspace(seconds[0], seconds[-1], len(seconds))).max() < EVEN:
        step, start = (seconds[-1] - seconds[0]) / (len(seconds) - 1), from_seconds(seconds[0])
        start.precision = 6
        header |= {"CTYPE3": "TIME", "CUNIT3": "s", "CDELT3": round(step, 6), "DATEREF": start.isot}
        header |= {"MJDREFI": np.floor(start.mjd), "MJDREFF": start.jd1 - 2400000.5 - np.floor(start.mjd) + start.jd2}
        seconds = None
    wcs = header_wcs(header)
    wcs.array_shape = data.shape
    cube = NDCube(data, wcs, unit=unit, meta=dict(cards))
    if seconds is not None:
        cube.extra_coords.add("time", 0, from_seconds(seconds), physical_types="time")
    return cube


def _own_coordinates(cube: NDCube) -> NDCube:
    """Copy a shallow copy's coordinates. They refer to their cube, which must be neither re-parented nor copied."""
    for name in ("_extra_coords", "_global_coords"):
        if (old := getattr(cube, name, None)) is not None:
            setattr(cube, name, copy.deepcopy(old, {id(old._ndcube): cube} if old._ndcube is not None else {}))
    cube._wcs = copy.deepcopy(cube.wcs)
    return cube


def _stack(cube: NDCube) -> FrameStack:
    if cube.data.ndim < 2:
        raise ValueError(f"Got a cube of shape {cube.data.shape}; give one with two image axes.")
    text = next((value for key, value in (cube.meta or {}).items() if str(key).upper() == "BUNIT"), "")
    unit = parse_unit(str(text)) if cube.unit is None else cube.unit
    with quiet():
        x, y = _image_axes(cube.wcs.low_level_wcs)
        axes = (cube.data.ndim - 1 - y, cube.data.ndim - 1 - x)
        grid = _grid(cube, x, y, (cube.data.shape[axes[0]], cube.data.shape[axes[1]]))
        seconds = _seconds(cube, axes, grid)
    if grid and seconds is not None:
        margin = np.diff(np.unique(seconds)).max(initial=0)
        grid.span = (seconds.min() - margin, seconds.max() + margin)

    def rebuild(data: Any, gaps: Any, error: Any, cards: dict[str, Any]) -> NDCube:
        return _own_coordinates(updated(cube, unit, data, gaps, error, cards))

    return FrameStack(cube.data, rebuild, axes, cube.mask, blank_value(cube.meta), unit, grid, seconds)


def _image_axes(wcs: Any) -> list[int]:
    """Return the pixel axes of x and y: those of sky coordinates, or else the first two that could be lengths."""
    if wcs.pixel_n_dim == 2:
        return [0, 1]
    types = [(name or "").removeprefix("custom:") for name in wcs.world_axis_physical_types]

    def driven_by(*prefixes: str) -> np.ndarray:
        return wcs.axis_correlation_matrix[[name.startswith(prefixes) for name in types]].any(axis=0)

    sky, other = driven_by("pos."), driven_by("time", "em.", "spect.", "phys.polarization")
    fits, kept = fits_wcs(wcs)
    named = np.array([fits.wcs.ctype[axis].upper() in ("X", "Y") for axis in kept] if fits else [False] * len(sky))
    for chosen in (sky, sky & ~other, named):
        if chosen.sum() == 2:
            return np.flatnonzero(chosen).tolist()
    if (~other).sum() < 2:
        raise ValueError(
            f"Got a cube whose WCS has the axes {wcs.world_axis_physical_types}, of which fewer than two are spatial. "
            "Pass its .data, with y and x last, to fill it all the same."
        )
    return np.flatnonzero(~other)[:2].tolist()


def fits_wcs(wcs: Any) -> tuple[WCS | None, list[int]]:
    """Return the FITS WCS under any slicing, if there is one, and its axes that are left."""
    try:
        fits, dropped = unwrap_wcs_to_fitswcs(copy.deepcopy(wcs))
    except TypeError:
        return None, []
    return fits, np.flatnonzero(~dropped[::-1]).tolist()


def _grid(cube: NDCube, x: int, y: int, shape: tuple[int, int]) -> Grid | None:
    fits, kept = fits_wcs(cube.wcs)
    if fits is None:
        return None
    try:
        header = wcs_header(fits.sub([kept[x] + 1, kept[y] + 1]))
    except ValueError:  # the image axes are mixed with others
        return None
    if str(header.get("CTYPE1")).startswith("HPL"):  # a WCS that was given no CDELT has one degree, twice the Sun
        for axis in (1, 2):
            if header.get(f"CDELT{axis}") == 1 and not any(key.startswith("PC") for key in header):
                del header[f"CDELT{axis}"]
    return Grid(header, shape)


def _seconds(cube: NDCube, axes: tuple[int, int], grid: Grid | None) -> np.ndarray | None:
    """Return each frame's time: from the extra coordinates, the WCS, the global coordinates or the header."""
    pixels = np.indices([1 if axis in axes else size for axis, size in enumerate(cube.data.shape)])[::-1]
    pixels = pixels.reshape(len(pixels), -1)
    found = []
    if not cube.extra_coords.is_empty and (extra := cube.extra_coords.wcs) is not None:
        found.append((extra, pixels[list(cube.extra_coords.mapping)]))
    found.append((cube.wcs, pixels))
    for wcs, where in found:
        if "time" in wcs.low_level_wcs.world_axis_physical_types:
            world = wcs.pixel_to_world(*where)
            for value in world if isinstance(world, list | tuple) else [world]:
                if isinstance(value, Time):
                    return _absolute(np.ravel(to_seconds(value)), grid)
    for value in cube.global_coords.values():
        if isinstance(value, Time) and value.size == 1:
            return _absolute(np.full(pixels.shape[1], to_seconds(value)), grid)
    return np.array([grid.seconds]) if grid and grid.seconds is not None and pixels.shape[1] == 1 else None


def _absolute(seconds: np.ndarray, grid: Grid | None) -> np.ndarray:
    if seconds[0] < YEAR_1900 and grid and grid.seconds is not None:
        return grid.seconds + seconds - to_seconds(Time(0, format="mjd"))
    return seconds
