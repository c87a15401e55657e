"""NDCubes, their sequences and collections."""

import copy
from collections.abc import Sequence
from typing import Any

import astropy.units as u
from ndcube import NDCollection, NDCube, NDCubeSequence
from sunpy.map import GenericMap

from .._coordinates import Grid
from .._coordinates.cubes import is_layered, locate_cube
from .._coordinates.headers import series_wcs
from .._coordinates.keys import blank_value, own_cards, unit_text
from .._coordinates.projection import header_wcs
from .._coordinates.record import grid_cards, series_cards, wcs_cards
from .._units import parse_unit
from .base import Contents, FrameStack, recall, single, unwrap
from .nddata import shallow_copy, updated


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
            dict.__setitem__(new, key, contents.join([next(rest) for _ in contents.parts], None))
        return new

    parts = [part for contents in all_contents for part in contents.parts]
    return Contents(parts, join, stacked=True, members=[len(contents.parts) for contents in all_contents])


def cube_like(source: NDCube, data: Any, unit: u.UnitBase, cards: dict[str, Any]) -> NDCube:
    """Return a cube with the coordinates of another, and nothing else of it."""
    new = own_coordinates(shallow_copy(source, data, None, None, dict(cards)))
    new._unit = unit
    return new


def new_cube(data: Any, grids: Sequence[Grid], unit: u.UnitBase | None, cards: dict[str, Any]) -> NDCube:
    """Return a cube (y, x) or (frames, y, x). Even times are an axis of its WCS, uneven ones an extra coordinate."""
    if data.ndim == 2:
        wcs, times, cards = header_wcs(wcs_cards(grids[0])), None, cards | grid_cards(grids[0])
    else:
        (wcs, times), cards = series_wcs(grids), cards | series_cards(grids)
    wcs.array_shape = data.shape
    cube = NDCube(data, wcs, unit=unit, meta=cards)
    if times is not None:
        cube.extra_coords.add(times[0], 0, times[1], physical_types="time")
    return cube


def own_coordinates(cube: NDCube) -> NDCube:
    """Copy a shallow copy's coordinates. They refer to their cube, which must be neither re-parented nor copied."""
    for name in ("_extra_coords", "_global_coords"):
        if (old := getattr(cube, name, None)) is not None:
            setattr(cube, name, copy.deepcopy(old, {id(old._ndcube): cube} if old._ndcube is not None else {}))
    cube._wcs = copy.deepcopy(cube.wcs)
    return cube


def _stack(cube: NDCube) -> FrameStack:
    if cube.data.ndim < 2:
        raise ValueError(f"Got a cube of shape {cube.data.shape}; give one with two image axes.")
    unit = parse_unit(unit_text(cube.meta) or "") if cube.unit is None else cube.unit
    (y, x), grids, seconds = locate_cube(cube)
    axes = y - cube.data.ndim, x - cube.data.ndim

    def rebuild(data: Any, gaps: Any, error: Any, cards: dict[str, Any]) -> NDCube:
        return own_coordinates(updated(cube, unit, data, gaps, error, cards))

    blank, cards = blank_value(cube.meta), own_cards(cube.meta)
    return FrameStack(
        cube.data,
        rebuild,
        axes,
        cube.mask,
        blank,
        unit,
        grids,
        seconds,
        cards,
        recall(cube),
        cube.uncertainty,
        is_layered(cube, axes),
    )
