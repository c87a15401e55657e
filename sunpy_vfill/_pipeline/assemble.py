"""From filled frames back to the caller's container, and the report."""

from itertools import islice
from typing import Any

import astropy.units as u
import numpy as np

from .._containers import Block, Update, float_type
from .._methods import Method, Origin
from .._version import version
from .plan import Plan
from .report import Report
from .run import Outcome


def assemble(plan: Plan, outcomes: list[Any], method: Any, member: int | None = None) -> tuple[Any, Report]:
    """Return the filled container, or one member of an ensemble, and its report."""
    with_error = member is None and (not isinstance(method, Method) or method._gives_error)
    rest = iter(outcomes)
    rebuilt, origins, rejected, errors = [], [], [], []
    for part in plan.bundle.parts:
        frames = list(islice(rest, part[0].count))
        origin = _gather(plan, part[0], frames, "origin", np.uint8)
        origins.append(origin)
        rejected.append(_gather(plan, part[0], frames, "rejected", bool))
        cards = _cards(plan, method, _threshold(plan, frames), member)
        touched, left = origin >= int(Origin.UNFILLED), origin == int(Origin.UNFILLED)
        updates = []
        for index, block in enumerate(part):
            dtype = float_type(block.data.dtype)
            data = _gather(plan, block, frames, "images", dtype, (member or 0) * len(part) + index)
            error = _gather(plan, block, frames, "errors", dtype, index) if with_error else None
            updates.append(Update(data, touched, left, error, cards))
        rebuilt.append(tuple(block.rebuild(update) for block, update in zip(part, updates)))
        errors.append([update.error for update in updates])

    def stack(arrays: Any) -> Any:
        if not plan.bundle.stacked:
            return arrays[0]
        return np.stack(arrays) if len({array.shape for array in arrays}) == 1 else list(arrays)

    error = None
    if with_error:
        error = [stack(component) for component in zip(*errors)]
        error = error[0].copy() if len(error) == 1 else error if isinstance(error[0], list) else np.stack(error)
    first, threshold = plan.jobs[0], _threshold(plan, outcomes)
    report = Report(stack(origins), stack(rejected), error, method, plan.seed, threshold, first.periodic, first.grid)
    return plan.bundle.join(rebuilt, report), report


def _gather(plan: Plan, block: Block, outcomes: list[Any], name: str, dtype: Any, index: int | None = None) -> Any:
    """Return one array of each outcome, joined in the block's shape."""
    if not plan.lazy:
        return block.join([_pick(outcome, name, dtype, index) for outcome in outcomes])
    import dask

    return block.join_promises([dask.delayed(_pick)(item, name, np.dtype(dtype), index) for item in outcomes], dtype)


def _pick(outcome: Outcome, name: str, dtype: Any, index: int | None) -> np.ndarray:
    found = getattr(outcome, name)
    if found is None:  # a lazy "auto" has chosen a method that gives no error
        return np.full(outcome.origin.shape, np.nan, dtype)
    return found if index is None else found[index]


def _threshold(plan: Plan, outcomes: list[Any]) -> Any:
    """Return the threshold that was used: one for all frames, one for each, or a promise of either."""
    job = plan.jobs[0]
    if not job.magnetograms or job.gauss is not None:
        return None if job.gauss is None else job.gauss * u.G
    values = [outcome.gauss for outcome in outcomes]
    if plan.lazy:
        import dask

        return dask.delayed(_one_or_each)(values)
    return _one_or_each(values)


def _one_or_each(gauss: list[float]) -> u.Quantity:
    return (gauss[0] if len(set(gauss)) == 1 else gauss) * u.G


def _cards(plan: Plan, method: Any, threshold: Any, member: int | None) -> dict[str, Any]:
    """Return the record of the run, under keys short enough for FITS. None removes the key of an earlier run."""
    job, known = plan.jobs[0], isinstance(method, Method)
    if threshold is not None:
        threshold = float(threshold.value) if isinstance(threshold, u.Quantity) and threshold.isscalar else "2 x noise"
    return {
        "vf_vers": version,
        "vf_meth": method._name if known else "auto",
        "vf_set": ", ".join(f"{key}={value!r}" for key, value in method._settings().items()) if known else None,
        "vf_seed": plan.seed if plan.seed < 2**63 else str(plan.seed),
        "vf_thr": threshold,
        "vf_outl": None if job.outliers is None else str(job.outliers),
        "vf_wrap": "".join(axis for axis, wrap in zip("yx", job.periodic) if wrap) or None,
        "vf_guide": len(job.guides) if job.guides and (not known or method._takes_guide) else None,
        "vf_memb": member,
    }
