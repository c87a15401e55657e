"""Small dense positive systems. LAPACK's rounding would depend on its threads, and its calls cost more than these."""

import math

import numpy as np

from .jit import inner_vector_kernel, pasted_kernel


@inner_vector_kernel
def factorise(matrix: np.ndarray, size: int) -> None:
    """Overwrite a lower triangle with its Cholesky factor."""
    first_scale = second_scale = link = 0.0
    for j in range(0, size, 2):  # in blocks of two by two, whose four sums share their loads
        next_j = min(j + 1, size - 1)
        for i in range(j, size, 2):
            next_i = min(i + 1, size - 1)
            a, b, c, d = matrix[i, j], matrix[i, next_j], matrix[next_i, j], matrix[next_i, next_j]
            for k in range(np.uint64(j)):
                a -= matrix[i, k] * matrix[j, k]
                b -= matrix[i, k] * matrix[next_j, k]
                c -= matrix[next_i, k] * matrix[j, k]
                d -= matrix[next_i, k] * matrix[next_j, k]
            if i == j:
                matrix[j, j] = math.sqrt(a)
                if next_j == j:
                    return
                first_scale = 1 / matrix[j, j]
                link = matrix[next_j, j] = c * first_scale
                matrix[next_j, next_j] = math.sqrt(d - link * link)
                second_scale = 1 / matrix[next_j, next_j]
            else:
                a, c = a * first_scale, c * first_scale
                matrix[i, j], matrix[i, next_j] = a, (b - a * link) * second_scale
                matrix[next_i, j], matrix[next_i, next_j] = c, (d - c * link) * second_scale


@inner_vector_kernel
def solve_lower(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Overwrite the leading part of a vector with the factor's inverse times it."""
    for i in range(size):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total / factor[i, i]


@inner_vector_kernel
def solve_upper(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Do the same with the factor's transpose."""
    for i in range(size - 1, -1, -1):
        value = vector[i] = vector[i] / factor[i, i]
        for k in range(i):
            vector[k] -= value * factor[i, k]


@pasted_kernel
def explained_variance(factor: np.ndarray, size: int, cross: np.ndarray, out: np.ndarray) -> None:
    """Write the squared length of the factor's inverse times each column of ``cross``, which is overwritten."""
    for j in range(len(out)):
        out[j] = 0
    for i in range(size):
        row = cross[i]
        for k in range(0, i - 3, 4):  # four rows at a time, to spare loads and stores
            a, b, c, d = factor[i, k], factor[i, k + 1], factor[i, k + 2], factor[i, k + 3]
            first, second, third, fourth = cross[k], cross[k + 1], cross[k + 2], cross[k + 3]
            for j in range(len(out)):
                row[j] -= a * first[j] + b * second[j] + c * third[j] + d * fourth[j]
        for k in range(i - i % 4, i):
            a, first = factor[i, k], cross[k]
            for j in range(len(out)):
                row[j] -= a * first[j]
        scale = 1 / factor[i, i]
        for j in range(len(out)):
            row[j] *= scale
            out[j] += row[j] * row[j]


def solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Solve a positive system, leaving its factor in ``matrix``."""
    solution = vector.copy()
    factorise(matrix, len(solution))
    solve_lower(matrix, len(solution), solution)
    solve_upper(matrix, len(solution), solution)
    return solution
