"""From filled frames back to the caller's container, and the report."""

from collections.abc import Callable, Sequence
from typing import Any

import astropy.units as u
import dask
import numpy as np

from .._containers import Contents, FrameStack, float_type, is_lazy
from .._gaps.survey import FrameInputs
from .._methods import Method
from .._version import version
from .report import Report
from .run import FilledFrame


def assemble(
    contents: Contents, plan: Sequence[FrameInputs], results: list[Any], method: Any, member: int | None = None
) -> tuple[Any, Report]:
    """Return the filled container, or one member of an ensemble, and its report."""
    with_error = member is None and (not isinstance(method, Method) or method._gives_error)
    rebuilt, origins, rejected, errors, skills = [], [], [], [], []
    done = 0
    for part in contents.parts:
        inputs, frames = plan[done], results[done : done + part[0].count]
        done += len(frames)
        origin = _gather(part[0], frames, "origin", np.uint8)
        origins.append(origin)
        rejected.append(_gather(part[0], frames, "rejected", bool))
        if with_error:
            skills.append(_gather(part[0], frames, "skill", np.float32))
        cards = _cards(inputs, method, _threshold(inputs, frames), member)
        gaps = _gather(part[0], frames, "changed", bool)
        components, part_errors = [], []
        for index, stack in enumerate(part):
            dtype = float_type(stack.data.dtype)
            data = _gather(stack, frames, "images", dtype, (member or 0) * len(part) + index)
            error = _gather(stack, frames, "errors", dtype, index) if with_error else None
            components.append(stack.rebuild(data, gaps, error, cards))
            part_errors.append(error)
        rebuilt.append(tuple(components))
        errors.append(part_errors)

    def together(arrays: Any) -> Any:
        if not contents.stacked:
            return arrays[0]
        return np.stack(arrays) if len({array.shape for array in arrays}) == 1 else list(arrays)

    error = None
    if with_error:
        error = [together(component) for component in zip(*errors)]
        if len(error) == 1:
            error = error[0].copy()
        elif not isinstance(error[0], list):
            error = np.stack(error)
    first, stack = plan[0], contents.parts[0][0]
    report = Report(
        together(origins),
        together(rejected),
        error,
        method,
        first.seed,
        _threshold(first, results),
        first.periodic,
        first.grid,
        guides=_over_frames(_any_frame, [result.guides for result in results]) if first.guides else None,
        skill=together(skills) if with_error else None,
        _axes=stack.axes,
        _seconds=tuple(inputs.components[0].seconds for inputs in plan),
    )
    return contents.join(rebuilt, report), report


def _gather(stack: FrameStack, results: list[Any], name: str, dtype: Any, index: int | None = None) -> Any:
    """Return one array of each result, joined in the stack's shape."""
    if not is_lazy(results[0]):
        return stack.join([_pick(result, name, dtype, index) for result in results])
    return stack.join_promises([dask.delayed(_pick)(item, name, np.dtype(dtype), index) for item in results], dtype)


def _pick(result: FilledFrame, name: str, dtype: Any, index: int | None) -> np.ndarray:
    found = getattr(result, name)
    if found is None:  # a lazy "auto" has chosen a method that gives no error
        return np.full(result.origin.shape, np.nan, dtype)
    return found if index is None else found[index]


def _threshold(inputs: FrameInputs, results: list[Any]) -> Any:
    """Return the threshold that was used: one for all frames, one for each, or a promise of either."""
    if not inputs.magnetograms or inputs.gauss is not None:
        return None if inputs.gauss is None else inputs.gauss * u.G
    return _over_frames(_one_or_each, [result.gauss for result in results])


def _over_frames(function: Callable[[list[Any]], Any], values: list[Any]) -> Any:
    return dask.delayed(function)(values) if is_lazy(values[0]) else function(values)


def _any_frame(used: list[tuple[bool, ...]]) -> tuple[bool, ...]:
    return tuple(map(any, zip(*used)))


def _one_or_each(gauss: list[float]) -> u.Quantity:
    return (gauss[0] if len(set(gauss)) == 1 else gauss) * u.G


def _cards(inputs: FrameInputs, method: Any, threshold: Any, member: int | None) -> dict[str, Any]:
    """Return the record of the run, under keys short enough for FITS. None removes the key of an earlier run."""
    known, grid = isinstance(method, Method), inputs.grid
    if threshold is not None:
        threshold = float(threshold.value) if isinstance(threshold, u.Quantity) and threshold.isscalar else "2 x noise"
    return {
        "vf_vers": version,
        "vf_meth": method._name if known else "auto",
        "vf_set": ", ".join(f"{key}={value!r}" for key, value in method._settings().items()) if known else None,
        "vf_seed": inputs.seed if inputs.seed < 2**63 else str(inputs.seed),
        "vf_thr": threshold,
        "vf_outl": None if inputs.outliers is None else str(inputs.outliers),
        "vf_wrap": "".join(axis for axis, wrap in zip("yx", inputs.periodic) if wrap) or None,
        "vf_guide": len(inputs.guides) if inputs.guides and (not known or method._takes_guide) else None,
        "vf_memb": member,
        "vf_lost": True if inputs.lost else None,
    } | ({"vf_assum": "; ".join(grid.assumed)} if grid and grid.assumed else {})
