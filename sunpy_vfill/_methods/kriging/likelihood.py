"""How well a trial covariance predicts single measurements from their neighbours, and the derivatives of that."""

from typing import NamedTuple

import numpy as np

from ..._numerics import dense
from ..._numerics.covariance import DIVERGING, ROTATING, X_ALONE, Y_ALONE
from ..._numerics.jit import inner_kernel, pasted_kernel
from ..._numerics.lanes import LANES, as_lanes, take, zeros
from .model import FRAME, PRESENT, Room, X, Y, gather, room_for


class Sample(NamedTuple):
    """What stays the same from trial to trial."""

    along_y: np.ndarray  # the Gaussians' `factors`, as (lags from -(n - 1) to n - 1, 3, widths)
    along_x: np.ndarray
    memories: np.ndarray
    points: np.ndarray
    values: np.ndarray
    stated: np.ndarray  # the variances of the noise that the data states


def score(
    sample: Sample, rows: np.ndarray, weights: np.ndarray, nugget: np.ndarray, tails: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """
    Predict the last point of each row from the others, under Student's law with ``tails`` degrees of freedom.

    Returns minus the log likelihood, and its gradient and expected curvature in the weights and then the nugget.
    """
    most, components, eights = rows.shape[1] + 1, len(nugget), -(-len(rows) // LANES)
    room, pairs = room_for(components, rows.shape[1], 2), most * (most + 1) // 2
    scratch = zeros(pairs, weights.shape[2], 4), zeros(pairs, len(weights)), zeros(2, most * components)
    misses, deviations = zeros(2, eights, components)
    slopes = zeros(2, eights, components, weights.size + components)
    _predict(sample, rows, weights, nugget, room, *scratch, misses, deviations, slopes)
    real = np.arange(eights * LANES).reshape(eights, 1, LANES) < len(rows)  # the last lanes may repeat a row
    cost = np.sum(real * (np.log(deviations) + (tails + 1) / 2 * np.log1p(misses**2 / tails)))
    trust = (tails + 1) / (tails + misses**2)
    pulls = real * np.array([-trust * misses, (1 - trust * misses**2) / 2])
    information = real * np.array([trust, np.full_like(trust, tails / (tails + 3) / 2)])
    weighted = np.multiply(np.moveaxis(slopes, 3, 0), np.sqrt(information), order="C")
    return cost, np.einsum("decl,decpl->p", pulls, slopes), dense.gram(weighted.reshape(len(weighted), -1))


@inner_kernel
def _predict(
    sample: Sample,
    rows: np.ndarray,
    weights: np.ndarray,
    nugget: np.ndarray,
    room: Room,
    terms: np.ndarray,
    kept: np.ndarray,
    scratch: np.ndarray,
    misses: np.ndarray,
    deviations: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """
    Write each prediction's standard deviation, and its miss in that unit, for one component after another.

    ``slopes`` receives the derivatives of the prediction, in that unit too, and of the logarithm of its variance.
    """
    components, matrix, vectors = len(nugget), as_lanes(room.matrix), as_lanes(scratch)
    for eight in range(len(misses)):
        count = gather(sample.points, rows, eight * LANES, components, room)
        size = components * count
        _assemble(sample, weights, as_lanes(room.places)[:count], as_lanes(terms), as_lanes(kept), matrix)
        for i in range(size):
            for lane in range(LANES):
                point, component = room.members[i // components, lane], i % components
                room.matrix[i, i, lane] += nugget[component] + sample.stated[point, component]
                room.matrix[size, i, lane] = sample.values[point, component]
            matrix[size + 1, i] = 0.0
        dense.factorise(matrix, size, size + 2)
        for component in range(components):
            target = size - components + component
            as_lanes(misses)[eight, component] = matrix[size, target]
            as_lanes(deviations)[eight, component] = matrix[target, target]
            for i in range(size):
                vectors[0, i] = matrix[size, i] if i < target else 0.0
                vectors[1, i] = 1.0 if i == target else 0.0
            for which in range(1, -1, -1):
                dense.solve_upper(matrix, target + 1, vectors[which])
                out = as_lanes(slopes)[which, eight, component]
                _forms(as_lanes(terms), as_lanes(kept), count, components, vectors[1], vectors[which], out)


@pasted_kernel
def _assemble(
    sample: Sample, weights: np.ndarray, places: np.ndarray, terms: np.ndarray, kept: np.ndarray, matrix: np.ndarray
) -> None:
    """
    Write the lower triangle of the places' covariance, without noise.

    For each pair, ``terms`` receives the four products of factors at each width, and ``kept`` the memories.
    """
    along_y, along_x, frames, widths, pair = sample.along_y, sample.along_x, sample.memories.shape[1], terms.shape[1], 0
    for i in range(len(places)):
        for j in range(i + 1):
            y = (places[i, Y] - places[j, Y] + float(len(along_y) // 2)) * (3.0 * widths)
            x = (places[i, X] - places[j, X] + float(len(along_x) // 2)) * (3.0 * widths)
            times, term = places[i, FRAME] * float(frames) + places[j, FRAME], terms[pair]
            for width in range(widths):
                y0, y1, y2 = (
                    take(along_y, y, width),
                    take(along_y, y, widths + width),
                    take(along_y, y, 2 * widths + width),
                )
                x0, x1, x2 = (
                    take(along_x, x, width),
                    take(along_x, x, widths + width),
                    take(along_x, x, 2 * widths + width),
                )
                term[width, 0], term[width, 1], term[width, 2], term[width, 3] = y0 * x0, y0 * x2, y2 * x0, y1 * x1
            xx = xy = yy = 0.0
            for memory in range(len(weights)):
                a, share = weights[memory], places[j, PRESENT] * take(sample.memories, times, memory * frames * frames)
                kept[pair, memory] = share
                for width in range(widths):
                    plain, bent_x, bent_y, crossed = term[width, 0], term[width, 1], term[width, 2], term[width, 3]
                    diverging, rotating = a[DIVERGING, width], a[ROTATING, width]
                    xx += share * (a[X_ALONE, width] * plain + diverging * bent_x + rotating * bent_y)
                    yy += share * (a[Y_ALONE, width] * plain + diverging * bent_y + rotating * bent_x)
                    xy += share * ((rotating - diverging) * crossed)
            if sample.values.shape[1] == 1:
                matrix[i, j] = xx
            else:
                matrix[2 * i, 2 * j], matrix[2 * i + 1, 2 * j + 1] = xx, yy
                matrix[2 * i, 2 * j + 1] = matrix[2 * i + 1, 2 * j] = xy
            pair += 1


@pasted_kernel
def _forms(
    terms: np.ndarray,
    kept: np.ndarray,
    count: int,
    components: int,
    left: np.ndarray,
    right: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add ``left @ term @ right`` for the matrix of each memory, kind and width, then for those of the nugget."""
    widths, pair = terms.shape[1], 0
    for i in range(count):
        for j in range(i + 1):
            half, a, b = (0.5 if i == j else 1.0), components * i, components * j
            xx, xy, yy = half * (left[a] * right[b] + left[b] * right[a]), 0.0, 0.0
            if components == 2:
                xy = left[a] * right[b + 1] + left[a + 1] * right[b] + left[b] * right[a + 1] + left[b + 1] * right[a]
                xy, yy = half * xy, half * (left[a + 1] * right[b + 1] + left[b + 1] * right[a + 1])
            term = terms[pair]
            for memory in range(kept.shape[1]):
                share, total = kept[pair, memory], out[4 * widths * memory :]
                x, both, y = share * xx, share * xy, share * yy
                for width in range(widths):
                    plain, bent_x, bent_y, crossed = term[width, 0], term[width, 1], term[width, 2], term[width, 3]
                    total[np.uint64(X_ALONE * widths + width)] += x * plain
                    total[np.uint64(Y_ALONE * widths + width)] += y * plain
                    total[np.uint64(DIVERGING * widths + width)] += x * bent_x + y * bent_y - both * crossed
                    total[np.uint64(ROTATING * widths + width)] += x * bent_y + y * bent_x + both * crossed
            pair += 1
    for i in range(components * count):
        out[len(out) - components + i % components] += left[i] * right[i]
