"""FLCT's ``.dat``: three big-endian int32 (a magic number, nx, ny), then float32 planes (ny, nx) of vx, vy and vm."""

import struct
from pathlib import Path

import numpy as np

from .._containers import unwrap
from .._containers.pairs import read_pair
from .._pipeline.report import Report
from .base import Arrays, Refusal, check_size
from .record import Pair

HEADER = struct.Struct(">4sii")
MAGIC = (2136967593).to_bytes(4, "big")


def read(path: Path) -> Arrays:
    """Read a flow."""
    size = path.stat().st_size
    check_size(HEADER.size, size)
    with path.open("rb") as file:
        _, nx, ny = HEADER.unpack(file.read(HEADER.size))
        if nx < 1 or ny < 1:
            raise Refusal(f"its header gives the impossible size {nx} x {ny}")
        one, two, three = (HEADER.size + 4 * planes * nx * ny for planes in (1, 2, 3))
        if size == two:
            raise Refusal("it holds two planes, so it is an image pair, FLCT's input; a flow has three: vx, vy and vm")
        if size == one:
            raise Refusal("it holds one plane, so it is an image or truncated; a flow has three: vx, vy and vm")
        check_size(three, size)
        if size > three:
            raise Refusal(f"it has {size} bytes, and a flow of the {nx} x {ny} pixels in its header has {three}")
        vx, vy, vm = np.fromfile(file, ">f4").reshape(3, ny, nx)
    if not ((vm >= 0) & (vm <= 1)).all():
        raise Refusal("its third plane is not a mask from 0 to 1, so it is not a flow")
    return Arrays(vx, vy, vm)


def write(path: Path, pair: Pair, report: Report | None) -> None:
    """Write one frame. As in FLCT's own files, gaps are zeros, and vm is 0.5 where values were not measured."""
    frames = unwrap(pair).frames()
    if len(frames) > 1:
        raise ValueError(f"A .dat file holds one frame, and this flow has {len(frames)}; save it as .fits or .asdf.")
    flow = read_pair(frames[0])
    vm = np.where(False if report is None else np.asarray(report.filled).reshape(flow.shape[1:]), 0.5, 1)
    with path.open("xb") as file:
        file.write(HEADER.pack(MAGIC, *flow.shape[:0:-1]))
        file.write(np.where(np.isnan(flow[0]), 0, [*flow, np.broadcast_to(vm, flow[0].shape)]).astype(">f4").tobytes())
