"""When a run counts as having solved its problem."""

from __future__ import annotations

import math

from gpcbo.problems.problem import Problem

_COSTS = {"bvp_1d": 1e-8, "poisson": 1e-6, "non_smooth": 1e-3, "shepherd": 1700.0}


def goal(problem: Problem) -> float:
    """A fixed cost, or the global minimum to 1e-3, relative; -inf if that is not known."""
    if problem.name in _COSTS:
        return _COSTS[problem.name]
    if problem.minimum is None:
        return -math.inf
    return problem.minimum + 1e-3 * abs(problem.minimum)
