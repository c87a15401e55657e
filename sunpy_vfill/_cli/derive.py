"""``sunpy-vfill derive`` and ``animate``: what is made from a flow or a series of them."""

from argparse import Namespace
from pathlib import Path

from .._flow.field import FlowField
from .._io.images import write_image
from . import files
from .batch import check_writable
from .messages import computing, wants_progress

QUANTITIES = ("divergence", "vorticity", "speed", "mean")


def run(options: Namespace) -> int:
    """Write a derived quantity as data."""
    output = options.output or Path(f"{options.quantity}.fits")
    check_writable(output, options.overwrite)
    if options.quantity != "mean":
        files.check_image_name(output)
    flow = _series(options)
    frames = len(flow.frames)
    if options.mean or options.quantity == "mean":
        flow = flow.mean()
    with computing(wants_progress(options), "Deriving"):
        if options.quantity == "mean":
            flow.save(output, overwrite=options.overwrite)
        else:
            wraps = {} if options.periodic is None else {"periodic": ("y" in options.periodic, "x" in options.periodic)}
            result = flow.speed() if options.quantity == "speed" else getattr(flow, options.quantity)(**wraps)
            write_image(output, result, None, options.overwrite)
    what = options.quantity
    if options.mean and options.quantity != "mean":
        what += " of the mean"
    word = "frames" if frames > 1 else "frame"
    print(f"The {what} of {frames} {word}\noutput: {output.absolute()}")
    return 0


def run_animate(options: Namespace) -> int:
    """Write a movie."""
    check_writable(options.output, options.overwrite)
    flow = _series(options)
    given = {name: getattr(options, name) for name in ("scale", "step", "vmax") if getattr(options, name) is not None}
    if options.kind != "arrows" and (given.keys() - {"vmax"} or options.magnetogram):
        raise ValueError(
            f"--scale, --step and --magnetogram are for arrows; leave them out with --kind {options.kind}."
        )
    settings = {"kind": options.kind, "fps": options.fps, "overwrite": options.overwrite}
    with computing(False):
        flow.animate(options.output, options.magnetogram, progress=wants_progress(options), **settings, **given)
    print(f"A movie of {len(flow.frames)} frames\noutput: {options.output.absolute()}")
    return 0


def _series(options: Namespace) -> FlowField:
    return files.load_flow(options.inputs if len(options.inputs) > 1 else options.inputs[0], options, lazy=True)
