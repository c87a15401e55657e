"""Fill each connected part of a domain from its own measurements alone."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse

from .base import GappyFrame, GapValues, Method, Origin, Periodic


def fill(method: Method, frame: GappyFrame) -> GapValues:
    """Fill any frame. Gaps in a part of the domain that has no measurement stay NaN."""
    return fill_regions(method._fill, frame, len(frame.values), method._gives_error)


def fill_regions(solve: Callable[[GappyFrame], GapValues], frame: GappyFrame, rows: int, with_error: bool) -> GapValues:
    """Join the answers of ``solve``, which have ``rows`` values for each gap, on every region."""
    if frame.gaps.any() and frame.measured.any() and (frame.gaps | frame.measured).all():
        return solve(frame)
    values = np.full((rows, np.count_nonzero(frame.gaps)), np.nan)
    error = values.copy() if with_error else None
    origin = np.full(values.shape[1], Origin.UNFILLED, np.uint8)
    converged, guides = True, frozenset[int]()
    for region, where in _split(frame):
        part = solve(region)
        values[:, where] = part.values
        origin[where] = part.origin
        if error is not None:
            error[:, where] = part.error
        converged &= part.converged
        guides |= part.guides
    return GapValues(values, origin, error, converged, guides)


def _split(frame: GappyFrame) -> Iterator[tuple[GappyFrame, np.ndarray]]:
    """Yield each region that can be filled, cropped, with the places of its gaps among all gaps."""
    labels = _label(frame.measured | frame.gaps, frame.periodic)
    wanted = np.intersect1d(np.unique(labels[frame.gaps]), np.unique(labels[frame.measured]))
    place = np.zeros(labels.shape, np.int32)
    for kind in (frame.measured, frame.gaps):
        place[kind] = np.arange(np.count_nonzero(kind), dtype=np.int32)
    boxes = ndimage.find_objects(labels)
    for number, label in enumerate(wanted):
        box = boxes[label - 1]
        inside = labels[box] == label
        measured, gaps = frame.measured[box] & inside, frame.gaps[box] & inside
        wraps = [wrap and inside.shape[axis] == labels.shape[axis] for axis, wrap in enumerate(frame.periodic)]
        region = replace(
            frame,
            values=frame.values[:, place[box][measured]],
            measured=measured,
            gaps=gaps,
            periodic=(wraps[0], wraps[1]),
            seed=np.random.SeedSequence(frame.seed.entropy, spawn_key=(*frame.seed.spawn_key, number)),
            guides=tuple(guide[box] for guide in frame.guides),
        )
        yield region, place[box][gaps]


def _label(domain: np.ndarray, periodic: Periodic) -> np.ndarray:
    """Number the regions from 1. Pixels join through their sides, across a periodic edge too."""
    labels, count = ndimage.label(domain)
    if not any(periodic):
        return labels
    links = np.hstack([np.moveaxis(labels, axis, 0)[[0, -1]] for axis in (0, 1) if periodic[axis]])
    links = links[:, links.all(axis=0)]
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(count + 1, count + 1))
    return sparse.csgraph.connected_components(graph, directed=False)[1][labels]
