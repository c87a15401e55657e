"""Which axes of a cube are its image, and where and when each of its frames is."""

import copy
import re
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time
from astropy.wcs import WCS
from ndcube import NDCube
from ndcube.wcs.tools import unwrap_wcs_to_fitswcs

from .._notices import quiet
from .grid import Grid
from .keys import Cards, own_card, read_cards
from .projection import OLD_TYPES, SIP, fitted_cards, standard_form, wcs_header
from .record import frame_grids, make_grid
from .times import SCALES, UNDATED, Dates, axis_seconds, is_dated, read_dates, to_seconds

ELAPSED = "elapsed"  # the name of an axis or coordinate in seconds since the first frame, for a series without dates
WCS_CARDS = {"DATE-OBS": "dateobs", "DATE-AVG": "dateavg", "DATE-BEG": "datebeg", "DATE-END": "dateend"}
WCS_CARDS |= {"MJD-OBS": "mjdobs", "MJD-AVG": "mjdavg", "MJD-BEG": "mjdbeg", "MJD-END": "mjdend"}
WCS_CARDS |= {key: key.lower() for key in ("DATEREF", "TIMESYS", "TIMEUNIT", "TIMEOFFS", "XPOSURE")}
COARSE = 0.002  # degrees; a solar image with larger pixels than this, and no CUNIT, means arcseconds
OBSERVER_CARDS = ("HGLN_OBS", "HGLT_OBS", "CRLN_OBS", "DSUN_OBS", "RSUN_REF")


def locate_cube(cube: NDCube) -> tuple[tuple[int, int], list[Grid] | None, np.ndarray | None]:
    """Return the array axes of y and x, and each frame's grid and time. Either is None if it cannot be had."""
    with quiet():
        wcs, kept = fits_wcs(cube.wcs)
        try:
            correlation = cube.wcs.low_level_wcs.axis_correlation_matrix
        except ValueError:  # the WCS is not valid
            return (cube.data.ndim - 2, cube.data.ndim - 1), None, None
        x, y = _image_axes(cube.wcs.low_level_wcs, correlation, wcs, kept)
        axes = (cube.data.ndim - 1 - y, cube.data.ndim - 1 - x)
        shape = (cube.data.shape[axes[0]], cube.data.shape[axes[1]])
        cards = _cards(cube, wcs) | {"NAXIS2": shape[0]}
        dates = read_dates(cards)
        pixels = np.indices([1 if axis in axes else size for axis, size in enumerate(cube.data.shape)])[::-1]
        pixels = pixels.reshape(len(pixels), -1)
        seconds = _seconds(cube, pixels, wcs, kept, cards, dates.start)
        if seconds is not None and not np.isfinite(seconds).all():
            seconds = None
        try:
            grid = _grid(cube, (x, y), shape, wcs, kept, cards, _cube_dates(dates, seconds))
        except (ValueError, KeyError):
            grid = None
    if seconds is None:
        time = dates.middle if grid is None else grid.time
        if pixels.shape[1] == 1 and time is not None:
            return axes, None if grid is None else [grid], np.array([time])
        return axes, None if grid is None else [replace(grid, time=None)] * pixels.shape[1], None
    if grid is None:
        return axes, None, seconds
    margin = np.diff(np.unique(seconds)).max(initial=0)
    grid = replace(grid, span=(seconds.min() - margin, seconds.max() + margin))
    grids = frame_grids(grid, seconds, own_card(cube.meta, "vf_frames"))
    return axes, grids, np.array([grid.time for grid in grids])


def is_layered(cube: NDCube, axes: tuple[int, int]) -> bool:
    """Tell whether a cube's frames, with y and x as these axes from the end, lie along wavelength, polarisation or height."""
    others = [axis for axis in range(cube.data.ndim) if -1 - axis not in axes and cube.data.shape[-1 - axis] > 1]
    if not others:
        return False
    low_level = cube.wcs.low_level_wcs
    with quiet():
        wcs, kept = fits_wcs(cube.wcs)
    if wcs is not None and any(wcs.wcs.cunit[kept[axis]].is_equivalent(u.m) for axis in others):
        return True
    kinds = zip(low_level.world_axis_physical_types, low_level.axis_correlation_matrix[:, others].any(axis=1))
    return any(varies and (name or "").startswith(("em.", "spect.", "phys.polarization")) for name, varies in kinds)


def fits_wcs(wcs: Any) -> tuple[WCS | None, list[int]]:
    """Return the FITS WCS under any slicing, if there is one, and its axes that are left."""
    base = wcs = copy.deepcopy(wcs)
    while not isinstance(base, WCS) and hasattr(getattr(base, "low_level_wcs", base), "_wcs"):
        base = getattr(base, "low_level_wcs", base)._wcs
    try:
        if isinstance(base, WCS) and base.wcs.has_crota() and not (base.wcs.has_pc() or base.wcs.has_cd()):
            base.wcs.pc = base.wcs.get_pc().copy()  # ndcube cannot rebin CROTA
        fits, dropped = unwrap_wcs_to_fitswcs(wcs)
    except (TypeError, ValueError, AttributeError):
        return None, []
    return fits, np.flatnonzero(~dropped[::-1]).tolist()


def has_tables(wcs: WCS) -> bool:
    """Tell whether a FITS WCS needs more than a header. wcslib can crash when it takes axes out of such a one."""
    lookups = (wcs.cpdis1, wcs.cpdis2, wcs.det2im1, wcs.det2im2)
    return any(name.endswith("-TAB") for name in wcs.wcs.ctype) or any(table is not None for table in lookups)


def _image_axes(low_level: Any, correlation: np.ndarray, wcs: WCS | None, kept: list[int]) -> list[int]:
    """Return the pixel axes of x and y: those of sky coordinates, or else the first two that could be lengths."""
    if low_level.pixel_n_dim == 2:
        return [0, 1]
    types = [(name or "").removeprefix("custom:") for name in low_level.world_axis_physical_types]

    def driven_by(*prefixes: str) -> Any:
        return correlation[[name.startswith(prefixes) for name in types]].any(axis=0)

    sky, other = driven_by("pos."), driven_by("time", "em.", "spect.", "phys.polarization")
    ctypes = [wcs.wcs.ctype[axis].upper() for axis in kept] if wcs else [""] * len(sky)
    named = np.array([name in ("X", "Y", *OLD_TYPES) or name[2:4] in ("LN", "LT") for name in ctypes])
    for chosen in (sky, sky & ~other, named):
        if chosen.sum() == 2:
            return np.flatnonzero(chosen).tolist()
    if (~other).sum() < 2:
        raise ValueError(
            f"Got a cube whose WCS has the axes {low_level.world_axis_physical_types}, of which fewer than two are "
            "spatial. Pass its .data, with y and x last, to fill it all the same."
        )
    return np.flatnonzero(~other)[:2].tolist()


def _cards(cube: NDCube, wcs: WCS | None) -> Cards:
    """Return the dates and the observer of the WCS, and from the metadata whatever that lacks."""
    cards = read_cards(cube.meta)
    if wcs is None:
        return cards
    own = {key: getattr(wcs.wcs, name) for key, name in WCS_CARDS.items()}
    own |= {key: getattr(wcs.wcs.aux, key.lower()) for key in OBSERVER_CARDS}
    own |= dict(zip((f"OBSGEO-{axis}" for axis in "XYZLBH"), wcs.wcs.obsgeo))
    if np.nansum(wcs.wcs.mjdref):
        own |= dict(zip(("MJDREFI", "MJDREFF"), wcs.wcs.mjdref))
    own = {key: value for key, value in read_cards(own).items() if value != "1858-11-17"}
    if any(key.startswith(("DATE-", "MJD-")) for key in own):  # they come with their own TIMESYS
        cards = {key: value for key, value in cards.items() if not key.startswith(("DATE-", "MJD-", "TIMESYS"))}
    return cards | own


def _cube_dates(dates: Dates, seconds: np.ndarray | None) -> Dates:
    """The frames have their own times, so the header's dates only tell when the coordinates hold."""
    if seconds is None:
        return dates
    epoch = float(seconds[0]) if dates.epoch is None and is_dated(seconds[0]) else dates.epoch
    return Dates(epoch, epoch, epoch)


def _grid(
    cube: NDCube,
    axes: tuple[int, int],
    shape: tuple[int, int],
    wcs: WCS | None,
    kept: list[int],
    cards: Cards,
    dates: Dates,
) -> Grid | None:
    lookups = wcs is not None and any(table is not None for table in (wcs.cpdis1, wcs.det2im1, wcs.cpdis2, wcs.det2im2))
    if wcs is None or lookups or any(wcs.wcs.ctype[kept[axis]].endswith("-TAB") for axis in axes):
        projection = _fitted(cube.wcs.low_level_wcs, axes, shape)
        return None if projection is None else make_grid(projection, shape, cards, dates)
    both, core = [kept[axis] for axis in axes], wcs.wcs
    pc, cdelt = core.get_pc(), core.get_cdelt()[both]
    if np.delete(pc[both], both, axis=1).any():  # the image's coordinates change along another axis
        return None
    extra = {f"PV{both.index(axis - 1) + 1}_{index}": value for axis, index, value in core.get_pv() if axis - 1 in both}
    extra |= {"LONPOLE": core.lonpole, "LATPOLE": core.latpole}
    if wcs.sip is not None:
        extra |= {key: value for key, value in wcs_header(wcs).items() if SIP.fullmatch(key)}
    types, units = [core.ctype[axis] for axis in both], [core.cunit[axis] for axis in both]
    if wcs.sip is not None:
        types = [name.removesuffix("-SIP") + "-SIP" for name in types]
    pc = pc[np.ix_(both, both)]
    projection = standard_form(types, units, core.crpix[both], core.crval[both], cdelt, pc, extra, cards)
    return make_grid(projection, shape, cards | {"CRVAL1": core.crval[both[0]]}, dates, _lacks(projection, cards))


def _lacks(projection: Cards, cards: Cards) -> list[str]:
    """Where a header has no pixel size, a WCS takes 1 for it, and where it has no unit, the degree."""
    on_sky, lacks = str(projection.get("CTYPE1")).startswith("HPL"), []
    for axis in (1, 2):
        size = abs(projection[f"CDELT{axis}"])
        if (on_sky and size == 1) or (not _has_step(cards, axis) and np.isclose(size, [1, 1 / 60, 1 / 3600]).any()):
            lacks.append(f"CDELT{axis}")
        elif on_sky and f"CTYPE{axis}" in cards and f"CUNIT{axis}" not in cards and size > COARSE:
            lacks.append(f"CUNIT{axis}")
    return lacks


def _has_step(cards: Cards, axis: int) -> bool:
    """Tell whether a header gives a step for one of its axes. CDELT does not count beside a CD matrix."""
    matrix = any(re.fullmatch(r"CD\d_\d", key) for key in cards) and not any(re.match(r"PC\d", key) for key in cards)
    return f"CTYPE{axis}" not in cards or any(
        key.startswith(f"CD{axis}_" if matrix else f"CDELT{axis}") for key in cards
    )


def _fitted(low_level: Any, axes: tuple[int, int], shape: tuple[int, int]) -> Cards | None:
    """Return a projection that follows the first frame of a table or a gWCS."""
    types = [(name or "").removeprefix("custom:") for name in low_level.world_axis_physical_types]
    wanted = [types.index(f"pos.helioprojective.{name}") for name in ("lon", "lat")]

    def world(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        pixels = np.zeros((low_level.pixel_n_dim, len(x)))
        pixels[list(axes)] = x, y
        values = low_level.pixel_to_world_values(*pixels)
        return np.array([u.Unit(low_level.world_axis_units[index]).to(u.deg, values[index]) for index in wanted])

    return fitted_cards(world, shape)


def _seconds(
    cube: NDCube, pixels: np.ndarray, wcs: WCS | None, kept: list[int], cards: Cards, start: float | None
) -> np.ndarray | None:
    """Return the times of the frames at these pixels: from the extra coordinates, the WCS or the global ones."""
    if not cube.extra_coords.is_empty and (extra := cube.extra_coords.wcs) is not None:
        seconds = _world_seconds(extra, pixels[list(cube.extra_coords.mapping)], start)
        if seconds is not None:
            return seconds
    stated = [(name, value) for name, (_, value) in cube.global_coords._internal_coords.items()]
    for table in cube.extra_coords._dropped_tables:  # that slicing cut down to one value
        values = table.table if isinstance(table.table, tuple) else [table.table]
        stated += zip(table.names or [""] * len(values), values)
    for name, value in stated:
        if (seconds := _as_seconds(name, value, start)) is not None and len(seconds) == 1 == pixels.shape[1]:
            return seconds
    if wcs is not None:
        for axis, ctype in enumerate(wcs.wcs.ctype):
            if re.split(r"\W", ctype.upper())[0] in {"TIME", "MJD", ELAPSED.upper(), *SCALES} - {"Z"}:
                stepless = not _has_step(cards, axis + 1) or (wcs.wcs.has_cd() and wcs.wcs.cd[axis, axis] == 0)
                if stepless and axis in kept and not ctype.endswith("-TAB") and wcs.wcs.get_cdelt()[axis] == 1:
                    return None
                where = np.zeros((pixels.shape[1], wcs.naxis))
                where[:, kept] = pixels.T
                values = wcs.wcs_pix2world(where, 0)[:, axis]
                unit = str(wcs.wcs.cunit[axis]) or ("d" if ctype.upper() == "MJD" else "")
                if ctype.lower() == ELAPSED:
                    return axis_seconds(values, unit, ctype, {}, None)
                return axis_seconds(values, unit, ctype, cards, start)
    elif (seconds := _world_seconds(cube.wcs, pixels, start)) is not None:
        return seconds
    for name, value in cube.global_coords.items():
        if (seconds := _as_seconds(name, value, start)) is not None and len(seconds) == 1:
            return np.full(pixels.shape[1], seconds[0])
    return None


def _world_seconds(wcs: Any, pixels: np.ndarray, start: float | None) -> np.ndarray | None:
    low_level = wcs.low_level_wcs
    if "time" not in low_level.world_axis_physical_types:
        return None
    name = low_level.world_axis_names[low_level.world_axis_physical_types.index("time")]
    world = wcs.pixel_to_world(*pixels)
    found = (_as_seconds(name, value, start) for value in (world if isinstance(world, list | tuple) else [world]))
    return next((seconds for seconds in found if seconds is not None), None)


def _as_seconds(name: str, value: Any, start: float | None) -> np.ndarray | None:
    """Return a coordinate's values if they are times: dates, or durations under a name that says so."""
    if isinstance(value, Time):
        seconds = np.ravel(to_seconds(value))
        return seconds if is_dated(seconds[0]) or start is None else start + seconds - UNDATED
    if isinstance(value, u.Quantity) and value.unit.is_equivalent(u.s) and str(name).lower() in ("time", ELAPSED):
        return np.ravel(value.to_value(u.s)) + (UNDATED if start is None or name == ELAPSED else start)
    return None
