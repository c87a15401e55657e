"""Check the arguments, and turn them into one job for each frame. Nothing here reads a pixel of lazy data."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.nddata import NDData

from .._containers import Block, Bundle, is_lazy, unwrap
from .._gaps.companions import frame_label, frames_of, match
from .._gaps.outliers import check_rule
from .._gaps.survey import Job
from .._gaps.weak_field import assign, check_threshold
from .._methods import Periodic


@dataclass(frozen=True)
class Plan:
    bundle: Bundle
    jobs: list[Job]
    seed: int
    lazy: bool


def make_plan(
    data: Any,
    *,
    mask: Any,
    magnetogram: Any,
    threshold: Any,
    outliers: Any,
    domain: Any,
    periodic: Any,
    guide: Any,
    rng: Any,
    keep_lazy: bool = True,
) -> Plan:
    """Return the plan for the arguments of `inpaint`."""
    bundle = unwrap(data)
    if not bundle.parts:
        raise ValueError(f"Got data as an empty {type(data).__name__}; give at least one frame.")
    lazy = keep_lazy and any(is_lazy(block.data) for part in bundle.parts for block in part)
    gauss, wraps = check_threshold(threshold, magnetogram), check_periodic(periodic)
    check_rule(outliers, [block.unit for part in bundle.parts for block in part])
    if isinstance(domain, str) and domain != "all":
        raise ValueError(f"Got domain={domain!r}; give a boolean array, 'all' or None.")
    guides = [] if guide is None else guide if isinstance(guide, list | tuple) else [guide]
    guide_frames = [frames_of("guide", item, lazy) for item in guides]
    seed = check_seed(rng)

    jobs: list[Job] = []
    for run in bundle.series():
        frames = run.frames(lazy)
        times = [frame[0].seconds for frame in frames]
        blocks = [part[0] for part in run.parts]
        masks = list(zip(*(spread("mask", gaps, blocks, lazy) for gaps in (mask, bundle.earlier))))
        if isinstance(domain, str):
            domains = [np.broadcast_to(True, block.frame_shape) for block in blocks for _ in range(block.count)]
        else:
            domains = spread("domain", domain, blocks, lazy)
        fields = [[] for _ in frames] if magnetogram is None else assign(magnetogram, times, lazy)
        matches = [match("guide", [frame.seconds for frame in series], times) for series in guide_frames]
        for index, components in enumerate(frames):
            job = Job(
                label=frame_label(len(jobs), times[index]),
                components=components,
                masks=[gaps for gaps in masks[index] if gaps is not None],
                domain=domains[index],
                magnetograms=fields[index],
                gauss=gauss,
                outliers=outliers,
                guides=[series[chosen[index]] for series, chosen in zip(guide_frames, matches)],
                periodic=wraps,
                seed=np.random.SeedSequence(seed, spawn_key=(len(jobs),)),
            )
            jobs.append(job)
    return Plan(bundle, jobs, seed, lazy)


def check_periodic(periodic: Any) -> Periodic:
    """Return whether y and x wrap."""
    pair = periodic if isinstance(periodic, tuple | list) or np.ndim(periodic) else (periodic, periodic)
    if len(pair) != 2 or not all(isinstance(wrap, bool | np.bool_) for wrap in pair):
        raise TypeError(f"Got periodic={periodic!r}; give True, False, or one of them for each of (y, x).")
    return bool(pair[0]), bool(pair[1])


def check_seed(rng: Any) -> int:
    """Return a seed that can be recorded: the one given, or one drawn from ``rng``."""
    remedy = f"Got rng={rng!r}; give a whole number that is not negative, a numpy Generator or None."
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool):
        if rng < 0:
            raise ValueError(remedy)
        return int(rng)
    if not isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence | None):
        raise TypeError(remedy)
    return int(np.random.default_rng(rng).integers(2**53))  # exact even if a reader takes it for a float


def spread(name: str, value: Any, blocks: list[Block], lazy: bool = False) -> list[Any]:
    """Return a boolean argument's image for each frame. It is one image for all, or is shaped like the data."""
    if value is None:
        return [None] * sum(block.count for block in blocks)
    if len(blocks) > 1 and isinstance(value, list | tuple) and len(value) == len(blocks) and np.ndim(value[0]) > 1:
        return [image for item, block in zip(value, blocks) for image in spread(name, item, [block], lazy)]
    value = value.data if isinstance(value, NDData) else value
    array = value if is_lazy(value) else np.asarray(np.ma.filled(value, name != "domain"))
    if array.dtype != bool:
        sense = (
            "the field exists" if name == "domain" else "a pixel is a gap. FLCT's vm means the opposite: use vm == 0"
        )
        raise TypeError(f"Got {name} of type {array.dtype}; give booleans that are True where {sense}.")
    first = blocks[0]
    if all(array.shape == block.frame_shape for block in blocks):
        return [array] * sum(block.count for block in blocks)
    if len(blocks) == 1 and _broadcasts(array.shape, first):
        return first.split(array, lazy)
    if array.ndim > 2 and len(array) == len(blocks) and array.shape[1:] in (first.data.shape, first.frame_shape):
        return [image for item, block in zip(array, blocks) for image in spread(name, item, [block], lazy)]
    if array.shape == (*first.data.shape, len(blocks)):  # as MapSequence.data is
        return spread(name, np.moveaxis(array, -1, 0), blocks, lazy)
    whole = first.data.shape if len(blocks) == 1 else (len(blocks), *first.data.shape)
    raise ValueError(f"Got {name} of shape {array.shape}; give the shape of the data, {whole}, or of one frame.")


def _broadcasts(shape: tuple[int, ...], block: Block) -> bool:
    """Tell whether a shape broadcasts to the data along its frame axes alone."""
    padded = (1,) * (block.data.ndim - len(shape)) + shape
    return (
        len(padded) == block.data.ndim
        and all(size in (1, full) for size, full in zip(padded, block.data.shape))
        and tuple(padded[axis] for axis in block.axes) == block.frame_shape
    )
