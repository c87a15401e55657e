"""Fill each connected part of a domain from its own measurements alone."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse

from .base import Fill, Method, Origin, Periodic, Problem


def fill(method: Method, problem: Problem) -> Fill:
    """Fill any problem. Gaps in a part of the domain that has no measurement stay NaN."""
    return fill_regions(method._fill, problem, len(problem.values), method._gives_error)


def fill_regions(solve: Callable[[Problem], Fill], problem: Problem, rows: int, with_error: bool) -> Fill:
    """Join the answers of ``solve``, which have ``rows`` values for each gap, on every region."""
    if problem.gaps.any() and problem.measured.any() and (problem.gaps | problem.measured).all():
        return solve(problem)
    values = np.full((rows, np.count_nonzero(problem.gaps)), np.nan)
    error = values.copy() if with_error else None
    origin = np.full(values.shape[1], Origin.UNFILLED, np.uint8)
    converged = True
    for region, where in _split(problem):
        part = solve(region)
        values[:, where] = part.values
        origin[where] = part.origin
        if error is not None:
            error[:, where] = part.error
        converged &= part.converged
    return Fill(values, origin, error, converged)


def _split(problem: Problem) -> Iterator[tuple[Problem, np.ndarray]]:
    """Yield each region that can be filled, cropped, with the places of its gaps among all gaps."""
    labels = _label(problem.measured | problem.gaps, problem.periodic)
    wanted = np.intersect1d(np.unique(labels[problem.gaps]), np.unique(labels[problem.measured]))
    place = np.zeros(labels.shape, np.int32)
    for kind in (problem.measured, problem.gaps):
        place[kind] = np.arange(np.count_nonzero(kind), dtype=np.int32)
    boxes = ndimage.find_objects(labels)
    for number, label in enumerate(wanted):
        box = boxes[label - 1]
        inside = labels[box] == label
        measured, gaps = problem.measured[box] & inside, problem.gaps[box] & inside
        wraps = [wrap and inside.shape[axis] == labels.shape[axis] for axis, wrap in enumerate(problem.periodic)]
        region = replace(
            problem,
            values=problem.values[:, place[box][measured]],
            measured=measured,
            gaps=gaps,
            periodic=(wraps[0], wraps[1]),
            seed=np.random.SeedSequence(problem.seed.entropy, spawn_key=(*problem.seed.spawn_key, number)),
            guides=tuple(guide[box] for guide in problem.guides),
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
