"""Nodal values that can be changed one at a time, while a few others keep the conditions."""

from __future__ import annotations

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from gpcbo.gp.equations import DEPENDENT
from gpcbo.gp.process import GP


class FreeValues:
    """Coordinates for every step that the conditions allow, whatever the GP's modes span.

    Each condition that ties several values is solved for one of them. A projection would spread a
    change over them all, which for an integral is the whole domain.

    Attributes:
        values: Their places in a flat agent. Nearby nodes come together, and parameters last.
    """

    def __init__(self, gp: GP, movable: np.ndarray) -> None:
        self._size = len(movable)
        matrix = gp.equations[0]
        ties = matrix[np.flatnonzero(abs(matrix) @ movable[: gp.size])]
        tied = np.unique(ties.indices)
        tied = tied[movable[tied]]
        triangle, order = linalg.qr(ties[:, tied].toarray(), mode="r", pivoting=True)
        rank = int(np.sum(np.abs(np.diag(triangle)) > DEPENDENT))
        self._dependent, self._deciding = np.split(tied[order], [rank])
        self._response = -linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])

        by_node = np.arange(gp.size).reshape(gp.domain.size, -1)
        nearby_first = by_node[KDTree(gp.domain.points, leafsize=1).indices].ravel()
        values = np.r_[nearby_first, gp.size : self._size]
        self.values = values[movable[values] & ~np.isin(values, self._dependent)]

    def steps(self, changes: np.ndarray) -> np.ndarray:
        """``(count, size)``: the steps that change the free values by each row of ``changes``."""
        steps = np.zeros((len(changes), self._size))
        steps[:, self.values] = changes
        steps[:, self._dependent] = steps[:, self._deciding] @ self._response.T
        return steps
