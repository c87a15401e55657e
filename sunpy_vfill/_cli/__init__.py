"""The command line."""

import sys
import warnings
from collections.abc import Sequence

import sunpy

from . import boundary, demo, derive, fill, reconstruct, track
from .messages import one_line
from .parser import make_parser

COMMANDS = {
    "demo": demo.run,
    "fill": fill.run,
    "validate": fill.run_validate,
    "track": track.run,
    "reconstruct": reconstruct.run,
    "assess": reconstruct.run_assess,
    "derive": derive.run,
    "animate": derive.run_animate,
    "boundary": boundary.run,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = make_parser().parse_args(argv)
    level = sunpy.log.level
    sunpy.log.setLevel("WARNING")  # it would tell of each key that it assumes
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {one_line(message)}", file=sys.stderr)
            return COMMANDS[options.command](options)
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        print(f"sunpy-vfill: error: {one_line(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(
            "sunpy-vfill: interrupted. Finished outputs are whole; the same command goes on from them.", file=sys.stderr
        )
        return 130
    finally:
        sunpy.log.setLevel(level)
