"""``sunpy-vfill fill`` and ``validate``."""

import zlib
from argparse import Namespace
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._containers import unwrap
from .._flow.field import FlowField
from .._io.base import FLOWS, expand
from .._io.images import open_frames
from .._methods import METHODS, Origin
from .._notices import muted, warn
from .._pipeline.inpaint import NO_GAPS, inpaint
from .._pipeline.plan import check_seed, frame_number
from .._pipeline.report import summary
from .._pipeline.trials.choice import CANDIDATES
from .._validation.validate import validate
from . import files
from .batch import Product, Task, run_tasks
from .companions import Companions, list_companions
from .messages import wants_progress


def run(options: Namespace) -> int:
    """Fill each input."""
    inputs, method, seed = expand(options.inputs, FLOWS), _method(options), check_seed(options.seed)
    many = len(inputs) > 1 or options.inputs[0].is_dir()
    output = options.output or Path("filled" if many else f"{files.stem(inputs[0])}_filled.{options.format}")
    folder = output if files.is_folder(output) else None
    if len(inputs) > 1 and not folder:
        raise ValueError(f"Got {len(inputs)} inputs and the one output {output}; give a folder.")
    outputs = {
        path: (folder / f"{files.stem(path)}_filled.{options.format}" if folder else output).absolute()
        for path in inputs
    }
    failures: list[Exception] = []
    companions = list_companions(options, failures if folder else None)
    options.reference = options.reference and options.reference.absolute()
    earlier = set(outputs.values()) if folder else set()  # outputs of an earlier run into the folder of inputs
    tasks = [
        Task(
            [path],
            target,
            partial(_fill, path, options, method, seed, folder is not None, companions),
            _count,
            partial(_sources, path, options, companions),
        )
        for path, target in outputs.items()
        if path not in earlier
    ]

    def summarise(counts: Counter[Any], report: str) -> list[str]:
        return (
            [report]
            if report
            else [*summary({code: counts[code] for code in Origin}, counts["rejected"]), f"  seed: {seed}"]
        )

    return run_tasks(tasks, options, folder, failures, summarise)


def run_validate(options: Namespace) -> int:
    """Print the table of one input."""
    data = files.load(options.input, options)
    arguments = _arguments(data, options, list_companions(options, None))
    methods = options.methods if options.methods is CANDIDATES else ",".join(options.methods).replace(",", " ").split()
    table = validate(
        data, methods=methods, rounds=options.rounds, rng=options.seed, progress=wants_progress(options), **arguments
    )
    print("\n".join(table.pformat(max_lines=-1, max_width=-1)))
    print(
        "deepest gap: {deepest_gap:.0f} px, deepest tested: {deepest_tested:.0f} px\nseed: {seed}\nbest: {best}".format(
            **table.meta
        )
    )
    return 0


def _method(options: Namespace) -> Any:
    known = METHODS[options.method]()._settings() if options.method in METHODS else {}
    if unknown := [name for name, _ in options.set if name not in known]:
        raise ValueError(f"Got --set {unknown[0]}; the settings of {options.method} are: {', '.join(known) or 'none'}.")
    return METHODS[options.method](**dict(options.set)) if known else options.method


def _file_seed(seed: int, path: Path) -> int:
    return check_seed(np.random.SeedSequence([seed, zlib.crc32(path.name.encode(errors="replace"))]))


def _times(data: Any) -> list[float | None]:
    return [frame[0].seconds for frame in unwrap(data).frames()]


def _sources(path: Path, options: Namespace, companions: list[Companions]) -> list[Path]:
    """Return the other files that the fill of one input reads."""
    with muted():
        times = _times(files.load(path, options)) if companions else []
    used = [images.paths[index] for images in companions for index in images.chosen(times)]
    return list(dict.fromkeys([options.reference, *used] if options.reference else used))


def _arguments(data: Any, options: Namespace, companions: list[Companions]) -> dict[str, Any]:
    times, earlier = _times(data), None if isinstance(data, FlowField) else unwrap(data).parts[0][0].report
    served = [(images.name, images.serving(times)) for images in companions]
    return {
        "mask": earlier and earlier.filled,  # as in a flow, a second fill replaces the first
        "magnetogram": next((frames for name, frames in served if name == "magnetogram"), None),
        "guide": [frames for name, frames in served if name == "guide"] or None,
        "threshold": options.threshold,
        "outliers": options.outliers,
        "domain": options.domain,
        "periodic": ("y" in options.periodic, "x" in options.periodic),
    }


def _fill(
    path: Path, options: Namespace, method: Any, seed: int, many: bool, companions: list[Companions], progress: bool
) -> Product:
    data = files.load(path, options)
    arguments, contents = _arguments(data, options, companions), unwrap(data)
    # A file's random numbers depend on its own place in its series, or else on its name, and never on its place in the
    # run. So a resumed run gives the same bits.
    if many and frame_number(contents) is None:
        seed = _file_seed(seed, path)
    filled, report = inpaint(data, method=method, rng=seed, progress=progress, return_report=True, **arguments)
    if report._is_empty() and "vf_sigma" not in contents.parts[0][0].cards:
        warn(NO_GAPS)
    with muted():
        backgrounds = arguments["magnetogram"] or (open_frames(options.reference) if options.reference else [None])
    return Product(filled, report, backgrounds[0])


def _count(product: Product) -> Counter[Any]:
    counts: Counter[Any] = Counter({code: int(np.count_nonzero(product.report.origin == code)) for code in Origin})
    counts["rejected"] = int(product.report.rejected.sum())
    return counts
