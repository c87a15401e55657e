"""``sunpy-vfill track``."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._coordinates import Turning
from .._coordinates.record import wcs_cards
from .._io import suffix_of
from .._io.base import IMAGES, expand
from .._tracking.series import ImagePair, image_pairs, ordered_images
from .._tracking.track import Settings, check_settings, track_pairs
from . import files
from .batch import Product, Task, run_tasks

TURNINGS = {
    Turning.REPROJECTED: "reprojected with solar rotation",
    Turning.DEROTATED: "tracked as they are, since they were de-rotated already",
    Turning.FOLLOWING: "tracked as they are, each flow on its first image's grid",
    Turning.FIXED: "tracked as they are",
}


def run(options: Namespace) -> int:
    """Track all images into one file, or each pair into a folder. Either way the flows are the same."""
    settings = Settings(options.sigma, options.threshold, options.average, options.step, options.kr)
    check_settings(settings, options.align)
    output = options.output or Path(f"flow.{options.format}")
    folder = output if files.is_folder(output) else None
    if options.own_grids and not folder:
        raise ValueError(f"Got --own-grids and the one output {output}, which has one grid; give a folder.")
    failures: list[Exception] = []
    images = _images(options, output, failures)
    frames = ordered_images([frame for _, frame in images], options.pixel, options.cadence)
    pairs = image_pairs(frames, options.average, options.step, options.align, bool(options.own_grids))
    path_of = {frame.data: path for path, frame in images}
    frames_in = Counter(path_of.values())

    def task(some: Sequence[ImagePair], path: Path) -> Task:
        inputs = list(dict.fromkeys(path_of[frame.data] for pair in some for frame in (*pair.early, *pair.late)))
        decided = some[0].number, some[0].reproject, some[0].grid.turning, wcs_cards(some[0].grid)
        lazy = len(some) > 1 and suffix_of(path) != ".dat" and options.scheduler is None
        return Task(inputs, path.absolute(), partial(_track, some, settings, lazy), _count, decided=decided)

    def name(pair: ImagePair) -> str:
        source = path_of[pair.early[0].data]
        number = f"_{pair.number:04}" if frames_in[source] > 1 else ""
        return f"{files.stem(source)}{number}_flow.{options.format}"

    tasks = [task([pair], folder / name(pair)) for pair in pairs] if folder else [task(pairs, output)]
    return run_tasks(tasks, options, folder, failures, partial(_summarise, pairs[0]))


def _images(options: Namespace, output: Path, failures: list[Exception]) -> list[tuple[Path, Any]]:
    """Return the frames that can be tracked, each with its file."""
    needed, paths = options.average + options.step, expand(options.inputs, IMAGES)
    earlier = {f"{files.stem(path)}_flow.{options.format}" for path in paths}  # outputs in the folder of the inputs
    paths = [path for path in paths if path.name not in earlier and (path != output.absolute() or len(paths) == 1)]
    images = files.list_images(paths, failures if len(paths) > needed else None)
    if options.cadence is None and any(frame.seconds is not None for _, frame in images):
        bad = {
            path for path, frame in images if frame.seconds is None or (frame.grid is None and options.pixel is None)
        }
        failures += [ValueError(f"{path}: its header has no date, or no valid coordinates.") for path in sorted(bad)]
        images = [(path, frame) for path, frame in images if path not in bad]
    if len(images) < needed:
        raise failures[0] if failures else ValueError(f"Got {len(images)} of the {needed} images that are needed.")
    return images


def _track(pairs: Sequence[ImagePair], settings: Settings, lazy: bool, progress: bool) -> Product:
    flow = track_pairs(pairs, settings, lazy, progress and not lazy)
    for component in flow if len(pairs) == 1 else ():
        component.meta["vf_frame"] = pairs[0].number  # its fill then draws the numbers that it would in one file
    return Product(flow, None, pairs[0].early[0])


def _count(product: Product) -> Counter[Any]:
    data = product.result.vx.data
    return Counter(flows=len(product.result.frames), pixels=data.size, gaps=int(np.isnan(data).sum()))


def _summarise(first: ImagePair, counts: Counter[Any], report: str) -> list[str]:
    lines = [
        f"Tracked {counts['flows']} flow{'s' * (counts['flows'] > 1)} in km/s: {counts['gaps']} gaps in "
        f"{counts['pixels']} pixels ({counts['gaps'] / counts['pixels']:.1%})",
        f"  images: {TURNINGS[first.grid.turning or Turning.FIXED]}",
    ]
    return lines + [f"  assumed: {note}" for note in first.grid.assumed]
