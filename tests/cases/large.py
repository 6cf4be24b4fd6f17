"""Equations on many nodes, each with its discrete solution from SciPy's sparse solver."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from gpcbo import GP, Grid, Matern


def bratu(*shape, kernel=None):
    """Δu + exp(u) = 0 on the unit interval, square or cube, with u = 0 on its boundary."""
    grid = Grid(*(np.linspace(0, 1, nodes) for nodes in shape))
    inner = (slice(None), *[slice(1, -1)] * len(shape))

    def residual(u):
        return (grid.laplacian(u, accuracy=2) + np.exp(u.clip(max=200)))[inner]

    return residual, GP(grid, kernel or Matern()).condition("boundary", 0)


def laplacian(*shape):
    """The second differences among the interior nodes, for boundary values of zero."""
    matrix = sparse.csr_array((1, 1))
    for nodes in shape:
        line = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(nodes - 2,) * 2)
        matrix = sparse.kronsum(line * (nodes - 1) ** 2, matrix, format="csr")
    return matrix


def lower_solution(*shape):
    """Bratu's solution nearest to zero, by Newton's method with the exact Jacobian."""
    matrix = laplacian(*shape)
    u = np.zeros(matrix.shape[0])
    for _ in range(6):
        u -= spsolve(matrix + sparse.diags_array(np.exp(u)), matrix @ u + np.exp(u))
    return np.pad(u.reshape([nodes - 2 for nodes in shape]), 1)
