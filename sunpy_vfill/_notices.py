"""What the package tells its user: warnings, progress and missing extras."""

import importlib
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from types import ModuleType

from astropy.utils.exceptions import AstropyWarning
from erfa import ErfaWarning
from sunpy.util.exceptions import SunpyWarning
from tqdm import tqdm

from ._numerics.workers import on_compiling

COMPILING = "sunpy_vfill is compiling this method. That takes some seconds, and is needed only once."


class VfillWarning(UserWarning):
    """
    The class of every warning from this package.

    Examples
    --------
    Make gaps that stay unfilled, and solvers that do not converge, into errors:

    >>> import warnings
    >>> import sunpy_vfill as vf
    >>> warnings.simplefilter("error", vf.VfillWarning)
    """


# The command line collects each task's warnings here, as the warnings module cannot keep threads apart.
collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str) -> None:
    """Warn, pointing at the caller's own line."""
    if (messages := collected.get()) is not None:
        return messages.append(message)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("sunpy_vfill."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, VfillWarning, stacklevel=level)


@contextmanager
def muted() -> Iterator[None]:
    """Drop this package's warnings in this thread, while something is done again that has given them once."""
    token = collected.set([])
    try:
        yield
    finally:
        collected.reset(token)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, from the extra '{extra}'. Install it with: pip install {package} "
            f"(or, in a clone of sunpy_vfill: pip install '.[{extra}]')"
        ) from error


_filters = [threading.RLock()]
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _filters.insert(0, threading.RLock()))


@contextmanager
def quiet() -> Iterator[None]:
    """Silence other libraries while they read a header whose faults this package deals with itself."""
    # The filters are global, so threads take turns to change and restore them. Ours stay audible in other threads.
    with _filters[0], warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"(astropy|erfa|gwcs|ndcube|sunpy|asdf)(\.|$)")
        for category in (AstropyWarning, ErfaWarning, SunpyWarning):
            warnings.simplefilter("ignore", category)
        yield


class _Bar(tqdm):
    monitor_interval = 0  # no thread is left behind to trouble a later fork


@contextmanager
def progress_bar(total: int, wanted: bool | None, title: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes how many of ``total`` items are done. None shows only long work, to a person."""
    if wanted is not None and not isinstance(wanted, bool):
        raise TypeError(f"Got progress={wanted!r}; give True, False or None.")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda done: None
        return
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with ExitStack() as stack:
        # The bar is made at the first news, so that a refusal of the input is not preceded by one.
        bar = cache(
            lambda: stack.enter_context(_Bar(total=total, desc=title, delay=0 if wanted else 2, bar_format=layout))
        )
        tell = cache(lambda: tqdm.write(COMPILING, sys.stderr))
        on_compiling.append(tell)
        stack.callback(on_compiling.remove, tell)
        yield lambda done: bar().update(max(done - bar().n, 0))
