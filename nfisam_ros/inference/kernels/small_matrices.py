"""Cholesky's factor of a small matrix within a kernel. Compiled, plain loops beat a call to LAPACK at these sizes."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from nfisam_ros.graph.variables import Array
from nfisam_ros.jit import compiled_as


def _factor(matrix: Array, size: Any) -> float:
    log_determinant, end = 0.0, np.uint64(matrix.shape[1])
    for j in range(np.uint64(size)):
        inverse = 1 / np.sqrt(matrix[j, j])
        log_determinant -= 2 * np.log(inverse)
        for k in range(j, end):
            matrix[j, k] *= inverse
        for i in range(j + np.uint64(1), np.uint64(size)):
            share = matrix[j, i]
            for k in range(i, end):
                matrix[i, k] -= share * matrix[j, k]
    return log_determinant


@compiled_as(_factor)
def factor(matrix: Array, size: int) -> float:
    """In the first rows, turn [A B] into [U inverse(U.T) B], where U.T U = A is `size` wide. Returns log |A|.

    Below the diagonal nothing is read. A matrix that is not positive definite gives NaN.
    """
    upper, failure = lapack.dpotrf(matrix[:size, :size])
    matrix[:size, size:] = lapack.dtrtrs(upper, matrix[:size, size:], trans=1)[0]
    matrix[:size, :size] = np.nan if failure else upper
    return float(2 * np.log(matrix.diagonal()[:size]).sum())


def _solve(matrix: Array, solution: Array) -> None:
    size = len(solution)
    for i in range(size - 1, -1, -1):
        rest = matrix[i, size]
        for k in range(i + 1, size):
            rest -= matrix[i, k] * solution[k]
        solution[i] = rest / matrix[i, i]


@compiled_as(_solve)
def solve(matrix: Array, solution: Array) -> None:
    """After `factor`, the x of A x = b, where b was the first column of B."""
    size = len(solution)
    solution[:] = lapack.dtrtrs(matrix[:size, :size], matrix[:size, size])[0]
