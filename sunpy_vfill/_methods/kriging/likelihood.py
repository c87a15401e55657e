"""Predictions of single measurements under a trial covariance, with their derivatives."""

import numpy as np

from ..._numerics.jit import inner_vector_kernel, vector_kernel
from . import dense
from .covariance import DIVERGING, ROTATING, X_ALONE, Y_ALONE, Covariance


@vector_kernel
def predict(
    covariance: Covariance,
    along_y: np.ndarray,
    along_x: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
    sample: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """
    Predict the last point of each row of ``sample`` from the others, one component after another.

    Returns the misses in standard deviations, the logarithms of those deviations, and the derivatives with respect to
    all weights and the nugget of the prediction (in deviations) and of the logarithm of its variance.
    """
    weights, nugget = covariance.weights, covariance.nugget
    components, widths, most = values.shape[1], weights.shape[1], sample.shape[1]
    surprise, log_scale = np.empty(len(sample) * components), np.empty(len(sample) * components)
    slopes = np.zeros((len(sample) * components, 2, 4 * widths + components))
    matrix = np.empty((most * components, most * components))
    terms, entries = np.empty((widths, 4, most * (most + 1) // 2)), np.empty((3, most * (most + 1) // 2))
    fitted, whitening = np.empty(most * components), np.empty(most * components)
    for number, row in enumerate(sample):
        members = row[row >= 0]
        size = components * len(members)
        pairs = _terms(points, members, along_y, along_x, terms)
        _assemble(terms, pairs, weights, nugget, len(members), entries, matrix)
        dense.factorise(matrix, size)
        for component in range(components):
            target, out = size - components + component, number * components + component
            fitted[:size] = values[members].ravel()
            dense.solve_lower(matrix, target + 1, fitted)
            surprise[out], log_scale[out] = fitted[target], np.log(matrix[target, target])
            fitted[target:] = 0
            dense.solve_upper(matrix, target, fitted)
            dense.inverse_row(matrix, target, whitening)
            _forms(terms, len(members), components, whitening, fitted, entries, slopes[out, 0])
            _forms(terms, len(members), components, whitening, whitening, entries, slopes[out, 1])
    return surprise, log_scale, slopes


@vector_kernel
def _terms(points: np.ndarray, members: np.ndarray, along_y: np.ndarray, along_x: np.ndarray, terms: np.ndarray) -> int:
    """Write the four products of factors at each width for each pair of members, and return the number of pairs."""
    lags, pairs = np.empty((terms.shape[2], 2), np.uint32), 0
    for i, first in enumerate(members):
        for second in members[: i + 1]:
            dy, dx = points[first, 0] - points[second, 0], points[first, 1] - points[second, 1]
            lags[pairs, 0], lags[pairs, 1] = dy + along_y.shape[1] * (dy < 0), dx + along_x.shape[1] * (dx < 0)
            pairs += 1
    for width in range(len(terms)):
        y, x, out = along_y[width], along_x[width], terms[width]
        for pair in range(pairs):
            dy, dx = lags[pair, 0], lags[pair, 1]
            y0, y1, y2, x0, x1, x2 = y[dy, 0], y[dy, 1], y[dy, 2], x[dx, 0], x[dx, 1], x[dx, 2]
            out[0, pair], out[1, pair], out[2, pair], out[3, pair] = y0 * x0, y0 * x2, y2 * x0, y1 * x1
    return pairs


@inner_vector_kernel
def _assemble(
    terms: np.ndarray,
    pairs: int,
    weights: np.ndarray,
    nugget: np.ndarray,
    count: int,
    entries: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """Write the lower triangle of the members' covariance."""
    xx, xy, yy = entries[0], entries[1], entries[2]
    for pair in range(pairs):
        xx[pair] = xy[pair] = yy[pair] = 0
    for width in range(len(terms)):
        plain, bent_x, bent_y, crossed = terms[width, 0], terms[width, 1], terms[width, 2], terms[width, 3]
        x_alone, y_alone = weights[X_ALONE, width], weights[Y_ALONE, width]
        diverging, rotating = weights[DIVERGING, width], weights[ROTATING, width]
        for pair in range(pairs):
            xx[pair] += x_alone * plain[pair] + diverging * bent_x[pair] + rotating * bent_y[pair]
        for pair in range(pairs):
            yy[pair] += y_alone * plain[pair] + diverging * bent_y[pair] + rotating * bent_x[pair]
        for pair in range(pairs):
            xy[pair] += (rotating - diverging) * crossed[pair]
    pair = 0
    for i in range(count):
        for j in range(i + 1):
            if len(nugget) == 1:
                matrix[i, j] = xx[pair]
            else:
                matrix[2 * i, 2 * j], matrix[2 * i + 1, 2 * j + 1] = xx[pair], yy[pair]
                matrix[2 * i, 2 * j + 1] = matrix[2 * i + 1, 2 * j] = xy[pair]
            pair += 1
    for i in range(count * len(nugget)):
        matrix[i, i] += nugget[i % len(nugget)]


@inner_vector_kernel
def _forms(
    terms: np.ndarray,
    count: int,
    components: int,
    left: np.ndarray,
    right: np.ndarray,
    entries: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write ``left @ term @ right`` for the matrix of each kind and width, then for those of the nugget."""
    xx, xy, yy = entries[0], entries[1], entries[2]
    pairs = 0
    for i in range(count):
        for j in range(i + 1):
            share, a, b = (0.5 if i == j else 1.0), components * i, components * j
            xx[pairs] = share * (left[a] * right[b] + left[b] * right[a])
            xy[pairs] = yy[pairs] = 0
            if components == 2:
                yy[pairs] = share * (left[a + 1] * right[b + 1] + left[b + 1] * right[a + 1])
                xy[pairs] = share * (
                    left[a] * right[b + 1] + left[a + 1] * right[b] + left[b] * right[a + 1] + left[b + 1] * right[a]
                )
            pairs += 1
    widths = len(terms)
    for width in range(widths):
        plain, bent_x, bent_y, crossed = terms[width, 0], terms[width, 1], terms[width, 2], terms[width, 3]
        x_alone = y_alone = diverging = rotating = 0.0
        for pair in range(pairs):
            x_alone += xx[pair] * plain[pair]
            y_alone += yy[pair] * plain[pair]
            diverging += xx[pair] * bent_x[pair] + yy[pair] * bent_y[pair] - xy[pair] * crossed[pair]
            rotating += xx[pair] * bent_y[pair] + yy[pair] * bent_x[pair] + xy[pair] * crossed[pair]
        out[X_ALONE * widths + width], out[Y_ALONE * widths + width] = x_alone, y_alone
        out[DIVERGING * widths + width], out[ROTATING * widths + width] = diverging, rotating
    for i in range(count * components):
        out[4 * widths + i % components] += left[i] * right[i]
