"""``sunpy-vfill fill`` and ``validate``."""

import zlib
from argparse import Namespace
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sunpy.map import MapSequence

from .._containers import unwrap
from .._gaps.companions import match
from .._gaps.weak_field import check_threshold
from .._io.images import read_image
from .._methods import METHODS, Origin
from .._pipeline.inpaint import inpaint
from .._pipeline.plan import check_seed
from .._pipeline.report import summary
from .._validation.validate import validate
from . import files
from .batch import Product, Task, run_tasks


class Companions(NamedTuple):
    """Files of magnetograms or of one guide, and their times."""

    paths: list[str]
    seconds: list[float | None]
    averaged: bool = False

    def read(self, name: str, times: list[float | None]) -> Any:
        """Return only those that the frames need."""
        if self.averaged and len(times) == 1:
            return [read_image(path) for path in self.paths]
        chosen = sorted(set(match(name, self.seconds, times)))
        return MapSequence([read_image(self.paths[index]) for index in chosen], sortby=None)


def run(options: Namespace) -> int:
    """Fill each input."""
    inputs, method, seed = files.expand(options.inputs, files.FLOWS), _method(options), check_seed(options.seed)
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
    companions = _companions(options, failures if folder else None)
    earlier = set(outputs.values()) if folder else set()  # outputs of an earlier run into the folder of inputs
    tasks = [
        # A file's stream depends on its name, not on its place in the run, so a resumed run gives the same bits.
        Task(
            [path],
            target,
            partial(_fill, path, options, method, _file_seed(seed, path) if folder else seed, *companions),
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
    data, arguments = _load(options.input, options, *_companions(options, None))
    methods = [name for names in options.methods for name in names.split(",") if name]
    table = validate(
        data, methods=methods, rounds=options.rounds, rng=options.seed, progress=not options.quiet, **arguments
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


def _companions(options: Namespace, failures: list[Exception] | None) -> tuple[Companions | None, list[Companions]]:
    def listed(paths: list[Path], averaged: bool = False) -> Companions:
        found = files.expand(paths, files.IMAGES)
        images = files.list_images(found, failures if len(found) > 1 else None)
        if not images:
            raise ValueError(f"None of the images in {paths[0]} can be read.")
        return Companions([str(image.path) for image in images], [image.frame.seconds for image in images], averaged)

    check_threshold(options.threshold, options.magnetogram)
    options.reference = options.reference and options.reference.absolute()
    named = failures is None and not any(path.is_dir() for path in options.magnetogram or [])
    return options.magnetogram and listed(options.magnetogram, named), [listed(paths) for paths in options.guide or []]


def _load(
    path: Path, options: Namespace, magnetograms: Companions | None, guides: list[Companions]
) -> tuple[Any, dict[str, Any]]:
    data = files.load(path, options.reference, options.unit)
    times = [frame[0].seconds for frame in unwrap(data).frames()]
    return data, {
        "magnetogram": magnetograms and magnetograms.read("magnetogram", times),
        "guide": [guide.read("guide", times) for guide in guides] or None,
        "threshold": options.threshold,
        "outliers": options.outliers,
        "domain": options.domain,
        "periodic": ("y" in options.periodic, "x" in options.periodic),
    }


def _fill(
    path: Path,
    options: Namespace,
    method: Any,
    seed: int,
    magnetograms: Companions | None,
    guides: list[Companions],
    progress: bool,
) -> Product:
    data, arguments = _load(path, options, magnetograms, guides)
    filled, report = inpaint(data, method=method, rng=seed, progress=progress, return_report=True, **arguments)
    counts: Counter[Any] = Counter({code: int(np.count_nonzero(report.origin == code)) for code in Origin})
    counts["rejected"] = int(report.rejected.sum())
    backgrounds = arguments["magnetogram"] or [options.reference and read_image(options.reference)]
    return Product(filled, report, backgrounds[0], counts)
