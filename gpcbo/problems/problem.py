"""A cost together with the functions that it is minimised over."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from scipy.optimize import NonlinearConstraint

    from gpcbo.gp import GP


@dataclass(frozen=True, eq=False)
class Problem:
    """The arguments of ``minimize`` or ``least_squares``, and what is known of the answer.

    ``cost`` and ``residual`` take a batch; the squares of a residual sum to the cost. ``exact``
    (nodal values) and ``minimum`` are for judging a result, and no solver sees them.
    """

    name: str
    gp: GP
    cost: Callable[[np.ndarray], np.ndarray]
    residual: Callable[[np.ndarray], np.ndarray] | None = None
    bounds: tuple[Any, Any] | None = None
    constraints: tuple[NonlinearConstraint, ...] = ()
    exact: np.ndarray | None = None
    minimum: float | None = None
