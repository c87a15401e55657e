"""How well a trial covariance predicts single measurements from their neighbours, and the derivatives of that."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import dense
from ..._numerics.covariance import DIVERGING, ROTATING, X_ALONE, Y_ALONE
from ..._numerics.jit import inner_vector_kernel, pasted_kernel


class Sample(NamedTuple):
    """What stays the same from trial to trial."""

    along_y: np.ndarray  # the Gaussians' `factors`, as (lags, 3, widths)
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
    most, components, count = rows.shape[1], len(nugget), weights.size + len(nugget)
    pairs, size = most * (most + 1) // 2, most * components
    gradient, curvature = np.zeros(count), np.zeros((count, count))
    terms, entries = np.empty((weights.shape[2], 4, pairs)), np.empty((6 + len(weights), pairs))
    scratch = terms, entries, np.empty((size, size)), np.empty((2, size)), np.empty((2, count))
    cost = _score(sample, rows, weights, nugget, tails, *scratch, gradient, curvature)
    return cost, gradient, curvature + np.tril(curvature, -1).T


@inner_vector_kernel
def _score(
    sample: Sample,
    rows: np.ndarray,
    weights: np.ndarray,
    nugget: np.ndarray,
    tails: float,
    terms: np.ndarray,
    entries: np.ndarray,
    matrix: np.ndarray,
    vectors: np.ndarray,
    slopes: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
) -> float:
    cost, components, fitted, whitening = 0.0, len(nugget), vectors[0], vectors[1]
    for number in range(len(rows)):
        first = 0
        while rows[number, first] < 0:
            first += 1
        members = rows[number, first:]
        size = components * len(members)
        _assemble(sample, members, weights, terms, entries, matrix)
        for i in range(size):
            matrix[i, i] += nugget[i % components] + sample.stated[members[i // components], i % components]
        dense.factorise(matrix, size)
        for target in range(size - components, size):  # one component after another
            for i in range(size):
                fitted[i], whitening[i] = sample.values[members[i // components], i % components], i == target
            dense.solve_lower(matrix, target + 1, fitted)
            miss = fitted[target]  # in standard deviations
            for i in range(target, size):
                fitted[i] = 0
            dense.solve_upper(matrix, target, fitted)
            dense.solve_upper(matrix, target + 1, whitening)
            # The derivatives of the prediction, in standard deviations, and of the logarithm of its variance
            for which in range(len(vectors)):
                _forms(terms, entries, len(members), components, whitening, vectors[which], slopes[which])
            trust = (tails + 1) / (tails + miss * miss)
            cost += math.log(matrix[target, target]) + (tails + 1) / 2 * math.log1p(miss * miss / tails)
            for p in range(len(gradient)):
                gradient[p] += -trust * miss * slopes[0, p] + (1 - trust * miss * miss) / 2 * slopes[1, p]
                of_mean, of_variance = trust * slopes[0, p], tails / (tails + 3) / 2 * slopes[1, p]
                for q in range(p + 1):
                    curvature[p, q] += of_mean * slopes[0, q] + of_variance * slopes[1, q]
    return cost


@pasted_kernel
def _assemble(
    sample: Sample, members: np.ndarray, weights: np.ndarray, terms: np.ndarray, entries: np.ndarray, matrix: np.ndarray
) -> None:
    """
    Write the lower triangle of the members' covariance, without noise.

    ``terms`` receives the four products of factors at each width for each pair, and ``entries[6:]`` their memories.
    """
    points, pairs = sample.points, 0
    for i in range(len(members)):
        for j in range(i + 1):
            first, second = members[i], members[j]
            y, x = (
                sample.along_y[points[first, 1] - points[second, 1]],
                sample.along_x[points[first, 2] - points[second, 2]],
            )
            width = 0
            while width < len(terms):
                terms[width, 0, pairs], terms[width, 1, pairs] = y[0, width] * x[0, width], y[0, width] * x[2, width]
                terms[width, 2, pairs], terms[width, 3, pairs] = y[2, width] * x[0, width], y[1, width] * x[1, width]
                width += 1
            for memory in range(len(weights)):
                entries[6 + memory, pairs] = sample.memories[memory, points[first, 0], points[second, 0]]
            entries[0, pairs] = entries[1, pairs] = entries[2, pairs] = 0
            pairs += 1
    xx, xy, yy = entries[0], entries[1], entries[2]
    for memory in range(len(weights)):
        kept = entries[6 + memory]
        for width in range(len(terms)):
            plain, bent_x, bent_y, crossed = terms[width, 0], terms[width, 1], terms[width, 2], terms[width, 3]
            x_alone, y_alone = weights[memory, X_ALONE, width], weights[memory, Y_ALONE, width]
            diverging, rotating = weights[memory, DIVERGING, width], weights[memory, ROTATING, width]
            for pair in range(pairs):
                xx[pair] += kept[pair] * (x_alone * plain[pair] + diverging * bent_x[pair] + rotating * bent_y[pair])
            for pair in range(pairs):
                yy[pair] += kept[pair] * (y_alone * plain[pair] + diverging * bent_y[pair] + rotating * bent_x[pair])
            for pair in range(pairs):
                xy[pair] += kept[pair] * (rotating - diverging) * crossed[pair]
    pair = 0
    for i in range(len(members)):
        for j in range(i + 1):
            if sample.values.shape[1] == 1:
                matrix[i, j] = xx[pair]
            else:
                matrix[2 * i, 2 * j], matrix[2 * i + 1, 2 * j + 1] = xx[pair], yy[pair]
                matrix[2 * i, 2 * j + 1] = matrix[2 * i + 1, 2 * j] = xy[pair]
            pair += 1


@pasted_kernel
def _forms(
    terms: np.ndarray,
    entries: np.ndarray,
    count: int,
    components: int,
    left: np.ndarray,
    right: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write ``left @ term @ right`` for the matrix of each memory, kind and width, then for those of the nugget."""
    pairs, widths = 0, len(terms)
    for i in range(count):
        for j in range(i + 1):
            share, a, b = (0.5 if i == j else 1.0), components * i, components * j
            entries[0, pairs] = share * (left[a] * right[b] + left[b] * right[a])
            entries[1, pairs] = entries[2, pairs] = 0
            if components == 2:
                crossed = (
                    left[a] * right[b + 1] + left[a + 1] * right[b] + left[b] * right[a + 1] + left[b + 1] * right[a]
                )
                entries[1, pairs] = share * crossed
                entries[2, pairs] = share * (left[a + 1] * right[b + 1] + left[b + 1] * right[a + 1])
            pairs += 1
    xx, xy, yy = entries[3], entries[4], entries[5]
    for memory in range(len(entries) - 6):
        for entry in range(3):
            for pair in range(pairs):
                entries[3 + entry, pair] = entries[entry, pair] * entries[6 + memory, pair]
        for width in range(widths):
            plain, bent_x, bent_y, twisted = terms[width, 0], terms[width, 1], terms[width, 2], terms[width, 3]
            x_alone = y_alone = diverging = rotating = 0.0
            for pair in range(pairs):
                x_alone += xx[pair] * plain[pair]
                y_alone += yy[pair] * plain[pair]
                diverging += xx[pair] * bent_x[pair] + yy[pair] * bent_y[pair] - xy[pair] * twisted[pair]
                rotating += xx[pair] * bent_y[pair] + yy[pair] * bent_x[pair] + xy[pair] * twisted[pair]
            place = 4 * widths * memory + width
            out[place + X_ALONE * widths], out[place + Y_ALONE * widths] = x_alone, y_alone
            out[place + DIVERGING * widths], out[place + ROTATING * widths] = diverging, rotating
    for component in range(components):
        total = 0.0
        for i in range(component, count * components, components):
            total += left[i] * right[i]
        out[len(out) - components + component] = total
