"""What the benchmarks share."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from astropy.table import Table

import sunpy_vfill as vf

METHODS = ("mmc", "harmonic", "dctpls", "kriging")


def fill(field, method, **options):
    """Fill (components, y, x), and return that and its error."""
    data = tuple(field) if len(field) == 2 else field[0]
    filled, report = vf.inpaint(data, method=method, rng=0, progress=False, return_report=True, **options)
    return np.reshape(filled, field.shape), report.error


def warm_up():
    """Compile, or load the compiled kernels, so that no timing includes that."""
    field = np.pad(np.random.default_rng(0).normal(size=(2, 9, 9)), [(0, 0), (0, 60), (0, 60)], constant_values=np.nan)
    for method in METHODS:
        fill(field, method)


def timed(work):
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def verdict(target, value, low=-np.inf, high=np.inf):
    limits = f"{low:g} to {high:g}".replace("-inf to", "at most").replace("to inf", "or more")
    return {"target": target, "measured": float(value), "wanted": limits, "met": bool(low <= value <= high)}


def show(rows, title):
    print(f"\n{title}\n")
    table = Table(rows)
    for column in table.itercols():
        column.format = ".3f" if column.dtype.kind == "f" else None
    table.pprint_all()
    sys.stdout.flush()


def in_new_process(module, *arguments):
    """Return the JSON that ``python -m module arguments`` prints last, so that its peak memory is its own."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1])


def peak_gigabytes():
    """Return this process's peak resident memory, on Linux. Unlike getrusage, it does not inherit the parent's."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
