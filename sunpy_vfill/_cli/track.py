"""``sunpy-vfill track``."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from .._coordinates.record import wcs_cards
from .._io import suffix_of
from .._tracking.series import ImagePair
from .._tracking.track import Settings, check_settings, track_pairs
from .batch import Product, Task, run_tasks
from .series import ImageFiles, alignment, flows


def run(options: Namespace) -> int:
    """Track all images into one file, or each pair into a folder. Either way the flows are the same."""
    settings = Settings(options.sigma, options.threshold, options.average, options.step, options.kr)
    check_settings(settings, options.align)
    series = ImageFiles(options, options.average, options.step, bool(options.own_grids))

    def task(some: Sequence[ImagePair], path: Path) -> Task:
        decided = some[0].number, some[0].reproject, some[0].grid.turning, wcs_cards(some[0].grid)
        lazy = len(some) > 1 and suffix_of(path) != ".dat" and options.scheduler is None
        return Task(
            series.inputs(some), path.absolute(), partial(_track, some, settings, lazy), _count, decided=decided
        )

    if series.folder:
        tasks = [task([pair], series.output_of(pair)) for pair in series.pairs]
    else:
        tasks = [task(series.pairs, series.output)]
    return run_tasks(tasks, options, series.folder, series.failures, partial(_summarise, series.pairs[0]))


def _track(pairs: Sequence[ImagePair], settings: Settings, lazy: bool, progress: bool) -> Product:
    flow = track_pairs(pairs, settings, lazy, progress and not lazy)
    if len(pairs) == 1:
        for component in flow:
            component.meta["vf_frame"] = pairs[0].number  # its fill then draws the numbers that it would in one file
    return Product(flow, None, pairs[0].early[0])


def _count(product: Product) -> Counter[str]:
    data = product.result.vx.data
    return Counter(flows=len(product.result.frames), pixels=data.size, gaps=int(np.isnan(data).sum()))


def _summarise(first: ImagePair, counts: Counter[str], report: str) -> list[str]:
    return [
        f"Tracked {flows(counts['flows'])} in km/s: {counts['gaps']} gaps in {counts['pixels']} pixels "
        f"({counts['gaps'] / counts['pixels']:.1%})",
        *alignment(first),
    ]
