"""The command line."""

import sys
import warnings
from collections.abc import Sequence

from . import demo, fill, track
from .batch import one_line
from .parser import make_parser

COMMANDS = {"demo": demo.run, "fill": fill.run, "validate": fill.run_validate, "track": track.run}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = make_parser().parse_args(argv)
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
