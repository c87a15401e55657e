"""``sunpy-vfill track``."""

from argparse import Namespace
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._io.images import read_image
from .._notices import require
from .._tracking.track import check_settings, needs_alignment, track
from . import files
from .batch import Product, Task, run_tasks


def run(options: Namespace) -> int:
    """Track all images into one file, or each pair into a folder."""
    check_settings(options.sigma, options.average, options.step, options.kr, options.align)
    require("pyflct", "track")
    output, needed = options.output or Path(f"flow.{options.format}"), options.average + options.step
    folder = output if files.is_folder(output) else None
    paths = files.expand(options.inputs, files.IMAGES)
    names = {f"{files.stem(path)}_flow.{options.format}" for path in paths}
    paths = [path for path in paths if path.name not in names]  # outputs of an earlier run into the folder of inputs
    failures: list[Exception] = []
    images = []
    for image in files.list_images(paths, failures if len(paths) > needed else None):
        if image.frame.seconds is None or image.frame.grid is None:
            failures.append(ValueError(f"{image.path}: its header has no date, or no valid coordinates."))
        else:
            images.append(image)
    if len(images) < needed:
        raise failures[0] if failures else ValueError(f"Got {len(images)} of the {needed} images that are needed.")
    paths = [image.path for image in sorted(images, key=lambda image: image.frame.seconds or 0)]
    if not folder:
        tasks = [Task(paths, output.absolute(), partial(_track, paths, options, options.align))]
    else:
        # One answer for the whole run, or some flows would hold the solar rotation and others not.
        grids = {image.path: image.frame.grid for image in images if image.frame.grid}
        align = needs_alignment([grids[path] for path in paths], np.inf) if options.align is None else options.align
        runs = [paths[start : start + needed] for start in range(0, len(paths) - needed + 1, options.step)]
        outputs = [folder.absolute() / f"{files.stem(run[0])}_flow.{options.format}" for run in runs]
        tasks = [Task(run, path, partial(_track, run, options, align)) for run, path in zip(runs, outputs)]
    return run_tasks(tasks, options, folder, failures, _summarise)


def _track(paths: list[Path], options: Namespace, align: bool | None, progress: bool) -> Product:
    images = [read_image(path) for path in paths]
    settings = {name: getattr(options, name) for name in ("sigma", "threshold", "average", "step", "kr")}
    flow = track(images, align=align, progress=progress, **settings)
    data = flow.vx.data
    counts = Counter(
        flows=flow._stack.count, pixels=data.size, gaps=int(np.isnan(data).sum()), aligned=flow.vx.meta["vf_align"]
    )
    return Product(flow, None, images[0], counts)


def _summarise(counts: Counter[Any], report: str) -> list[str]:
    return [
        f"Tracked {counts['flows']} flow{'s' * (counts['flows'] > 1)} in km/s: {counts['gaps']} gaps in "
        f"{counts['pixels']} pixels ({counts['gaps'] / counts['pixels']:.1%})",
        f"  images: {'reprojected with solar rotation' if counts['aligned'] else 'tracked as they are'}",
    ]
