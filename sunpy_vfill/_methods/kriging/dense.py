"""Small dense systems. A point's components are adjacent rows."""

import numpy as np

from ..._numerics.jit import inner_vector_kernel
from .covariance import Model


@inner_vector_kernel
def gather(model: Model, members: np.ndarray, matrix: np.ndarray) -> int:
    """Write the lower triangle of the covariance of some measurements, and return its size."""
    components = model.noise.shape[1]
    for i, first in enumerate(members):
        y, x = model.points[first, 0], model.points[first, 1]
        for j in range(i + 1):
            put_block(model, members[j], y, x, model.roughness[first], matrix, components * i, components * j)
        for component in range(components):
            matrix[components * i + component, components * i + component] += model.noise[first, component]
    return components * len(members)


@inner_vector_kernel
def put_block(model: Model, point: int, y: int, x: int, roughness: float, matrix: np.ndarray, i: int, j: int) -> None:
    """Write the covariance, without noise, of a measurement and the pixel (y, x)."""
    entries = model.table[y - model.points[point, 0], x - model.points[point, 1]]
    boost = roughness * model.roughness[point]
    matrix[i, j] = entries[0, 0] + boost * entries[1, 0]
    if entries.shape[1] > 1:
        matrix[i, j + 1] = matrix[i + 1, j] = entries[0, 1] + boost * entries[1, 1]
        matrix[i + 1, j + 1] = entries[0, 2] + boost * entries[1, 2]


@inner_vector_kernel
def factorise(matrix: np.ndarray, size: int) -> None:
    """Overwrite a lower triangle with its Cholesky factor."""
    for j in range(0, size, 2):  # in blocks of two by two, whose four sums share their loads
        next_j = min(j + 1, size - 1)
        left, right = matrix[j], matrix[next_j]
        for i in range(j, size, 2):
            upper, lower = matrix[i], matrix[min(i + 1, size - 1)]
            a, b, c, d = upper[j], upper[next_j], lower[j], lower[next_j]
            for k in range(j):
                a -= upper[k] * left[k]
                b -= upper[k] * right[k]
                c -= lower[k] * left[k]
                d -= lower[k] * right[k]
            if i == j:
                left[j] = np.sqrt(a)
                if next_j == j:
                    return
                first_scale = 1 / left[j]
                link = right[j] = c * first_scale
                right[next_j] = np.sqrt(d - link * link)
                second_scale = 1 / right[next_j]
            else:
                a, c = a * first_scale, c * first_scale
                upper[j], upper[next_j] = a, (b - a * link) * second_scale
                lower[j], lower[next_j] = c, (d - c * link) * second_scale


@inner_vector_kernel
def solve_lower(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Overwrite the leading part of a vector with the factor's inverse times it."""
    for i in range(size):
        total, row = vector[i], factor[i]
        for k in range(i):
            total -= row[k] * vector[k]
        vector[i] = total / row[i]


@inner_vector_kernel
def solve_upper(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Do the same with the factor's transpose."""
    for i in range(size - 1, -1, -1):
        row = factor[i]
        value = vector[i] = vector[i] / row[i]
        for k in range(i):
            vector[k] -= value * row[k]


@inner_vector_kernel
def inverse_row(factor: np.ndarray, row: int, vector: np.ndarray) -> None:
    """Write a row of the factor's inverse: the weights that turn values into that row's standardised surprise."""
    for i in range(len(vector)):
        vector[i] = i == row
    solve_upper(factor, row + 1, vector)


@inner_vector_kernel
def explained_variance(factor: np.ndarray, size: int, cross: np.ndarray, out: np.ndarray) -> None:
    """Write the squared length of the factor's inverse times each column of ``cross``, which is overwritten."""
    for j in range(len(out)):
        out[j] = 0
    for i in range(size):
        row = cross[i]
        for k in range(0, i, 4):  # four rows at a time, to spare loads and stores; the weights past the end are zero
            a, b, c, d = cross[k], cross[min(k + 1, i - 1)], cross[min(k + 2, i - 1)], cross[min(k + 3, i - 1)]
            wa = factor[i, k]
            wb = factor[i, k + 1] if k + 1 < i else 0.0
            wc = factor[i, k + 2] if k + 2 < i else 0.0
            wd = factor[i, k + 3] if k + 3 < i else 0.0
            for j in range(len(out)):
                row[j] -= wa * a[j] + wb * b[j] + wc * c[j] + wd * d[j]
        scale = 1 / factor[i, i]
        for j in range(len(out)):
            row[j] *= scale
            out[j] += row[j] * row[j]


def solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Solve a positive system, leaving its factor in ``matrix``. LAPACK's rounding would depend on its threads."""
    solution = vector.copy()
    factorise(matrix, len(solution))
    solve_lower(matrix, len(solution), solution)
    solve_upper(matrix, len(solution), solution)
    return solution
