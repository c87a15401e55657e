"""Maps and cubes that are computed from a flow, frame by frame."""

from collections.abc import Callable
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from sunpy.map import GenericMap

from .._containers import Frame, float_type, is_lazy, unwrap
from .._containers.cubes import cube_like
from .._containers.maps import new_map
from .._containers.pairs import read_pair
from .._units import missing_unit

Formula = Callable[[np.ndarray, Any], np.ndarray]


def metres_per_second(unit: u.UnitBase | None) -> float:
    """Return the factor that a flow's unit stands for."""
    if unit is None:
        raise missing_unit("The flow", "km/s")
    if not unit.is_equivalent(u.m / u.s):
        raise ValueError(f"The flow is in '{unit}'; a velocity, such as km/s, is needed.")
    return unit.to(u.m / u.s)


def derive(
    pair: tuple[Any, Any], outside: Any, formula: Formula, steps: Any, unit: Any, name: str, signed: bool = True
) -> Any:
    """Return ``formula(flow, steps)`` of every frame, in a container like vx. It stays lazy if the flow is."""
    contents = unwrap(pair)
    stack = contents.parts[0][0]
    lazy, dtype = any(is_lazy(item.data) for item in pair), float_type(stack.data.dtype)
    outsides = [None] * stack.count if outside is None else stack.split(outside, lazy)
    work: Any = partial(_evaluate, formula, dtype)
    if lazy:
        import dask

        work, steps = dask.delayed(work, name="derive"), dask.delayed(steps, traverse=False)
    results = [work(frames, where, steps) for frames, where in zip(contents.frames(lazy), outsides)]
    data = stack.join_promises(results, dtype) if lazy else stack.join(results)
    cards = {
        str(key).lower(): value for key, value in (pair[0].meta or {}).items() if str(key).lower().startswith("vf_")
    }
    cards["btype"] = name
    if not isinstance(pair[0], GenericMap):
        return cube_like(pair[0], data, unit, cards)
    if stack.grid is None:
        raise ValueError("The flow's header does not make a valid WCS; mend it so that vx.wcs works.")
    return new_map(data, stack.grid, unit, cards, signed)


def _evaluate(formula: Formula, dtype: np.dtype, frames: tuple[Frame, ...], outside: Any, steps: Any) -> np.ndarray:
    return formula(read_pair(frames, outside), steps).astype(dtype)
