"""Vecchia's approximation: a sparse triangular matrix that nearly whitens the measurements."""

import numpy as np

from ..._numerics.jit import vector_kernel
from ..._numerics.workers import Workers, spans
from . import dense
from .covariance import Model


class Whitener:
    """Maps values (points, components) to each one's surprise given its neighbours, in standard deviations."""

    def __init__(self, model: Model, neighbours: np.ndarray, workers: Workers) -> None:
        count, components = model.noise.shape
        self.neighbours, self.workers = neighbours, workers
        self.rows = np.zeros((count, components, neighbours.shape[1] * components), np.float32)
        self.rebuild(model)

    def rebuild(self, model: Model, changed: np.ndarray | None = None) -> "Whitener":
        """Follow a new model, in place. If it differs only at some points, only the rows that see those are redone."""
        todo = np.arange(len(self.rows)) if changed is None else np.flatnonzero(changed[self.neighbours].any(axis=1))
        self.workers.map(lambda span: _build(model, self.neighbours, todo[span], self.rows), spans(len(todo), 2048))
        return self

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return _multiply(self.rows, self.neighbours, values)

    def precision(self, values: np.ndarray) -> np.ndarray:
        """Multiply by the approximate inverse of the covariance."""
        return _multiply_transposed(self.rows, self.neighbours, self.whiten(values))

    def sequential_variances(self) -> np.ndarray:
        """Return the variance of each value given its predecessors."""
        components = self.rows.shape[1]
        return np.diagonal(self.rows[:, :, -components:], axis1=1, axis2=2).astype(float) ** -2

    def leave_one_out(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far each value lies from its prediction by all the others, and that prediction's variance."""
        variances = 1 / _multiply_transposed(self.rows**2, self.neighbours, np.ones_like(values))
        return self.precision(values) * variances, variances


@vector_kernel
def _build(model: Model, neighbours: np.ndarray, todo: np.ndarray, rows: np.ndarray) -> None:
    components, most = rows.shape[1:]
    matrix, weights = np.empty((most, most)), np.empty(most)
    for point in todo:
        members = neighbours[point]
        size = dense.gather(model, members[np.count_nonzero(members < 0) :], matrix)
        dense.factorise(matrix, size)
        for component in range(components):
            dense.inverse_row(matrix, size - components + component, weights)
            for i in range(size):
                rows[point, component, most - size + i] = weights[i]


@vector_kernel
def _multiply(rows: np.ndarray, neighbours: np.ndarray, values: np.ndarray) -> np.ndarray:
    result = np.empty_like(values)
    for point in range(len(rows)):
        first = second = 0.0
        for i in range(neighbours.shape[1]):
            other = neighbours[point, i]
            if values.shape[1] == 1:
                first += rows[point, 0, i] * values[other, 0]
            else:
                x, y = values[other, 0], values[other, 1]
                first += rows[point, 0, 2 * i] * x + rows[point, 0, 2 * i + 1] * y
                second += rows[point, 1, 2 * i] * x + rows[point, 1, 2 * i + 1] * y
        result[point, -1] = second
        result[point, 0] = first
    return result


@vector_kernel
def _multiply_transposed(rows: np.ndarray, neighbours: np.ndarray, values: np.ndarray) -> np.ndarray:
    result = np.zeros_like(values)
    for point in range(len(rows)):
        first, second = values[point, 0], values[point, -1]
        for i in range(neighbours.shape[1]):
            other = neighbours[point, i]
            if values.shape[1] == 1:
                result[other, 0] += rows[point, 0, i] * first
            else:
                result[other, 0] += rows[point, 0, 2 * i] * first + rows[point, 1, 2 * i] * second
                result[other, 1] += rows[point, 0, 2 * i + 1] * first + rows[point, 1, 2 * i + 1] * second
    return result
