"""What a notebook's answer is judged by, whatever has been made of its cost and its GP."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpcbo import GP
from gpcbo.problems.problem import Problem
from gpcbo.references.fem import Solution
from gpcbo.references.lbfgs import local_minimum


@dataclass(frozen=True)
class Reference:
    """A known answer at the nodes. Without one, ``u`` and ``least`` are NaN."""

    name: str
    u: np.ndarray
    least: float  # the least cost on this grid
    elements: Callable[..., Solution] | None = None  # scikit-fem's solver, if it applies


def for_paper(
    cost: Callable, gp: GP, paper: Problem, elements: Callable[..., Solution]
) -> Reference:
    """The answer to the paper's problem if ``cost`` and ``gp`` pose that; else one for theirs."""
    if not poses(cost, gp, paper):
        print("This is not the paper's problem, so its known solution no longer applies.")
        return recomputed(cost, gp)
    if paper.exact is not None:
        return Reference("exact", paper.exact, 0.0, elements)
    finer = elements(2 * gp.shape[0] - 1)(gp.domain.points).reshape(gp.shape)
    return Reference("scikit-fem", finer, local_minimum(cost, gp).fun, elements)


def checked(cost: Callable, gp: GP, name: str, u: np.ndarray) -> Reference:
    """``u``, provided that it meets the conditions and descent finds nothing clearly better."""
    least = local_minimum(cost, gp)
    at_mean, at_u = cost(np.array([gp.mean, u]))
    if gp.violation(u) < 1e-8 and at_u - least.fun <= 1e-3 * abs(at_mean - least.fun):
        return Reference(name, u, min(least.fun, at_u))
    print(f"The reference ({name}) is no minimiser of this cost on this grid, and is left out.")
    return recomputed(cost, gp)


def recomputed(cost: Callable, gp: GP) -> Reference:
    """The local minimum next to the GP's mean, if L-BFGS finds one."""
    found = local_minimum(cost, gp)
    if found.success:
        print("Errors are measured against the local minimum that L-BFGS finds from the GP's mean.")
        return Reference("L-BFGS", found.x, found.fun)
    print("L-BFGS does not converge on this cost, so there is no reference and no error is given.")
    return Reference("no reference", np.full(gp.shape, np.nan), np.nan)


def poses(cost: Callable, gp: GP, problem: Problem) -> bool:
    """Whether the nodes, the conditions and the cost are the problem's. The kernel may differ."""
    theirs, draws = problem.gp, gp.sample(3, rng=0)
    return (
        gp.shape == theirs.shape
        and np.allclose(gp.domain.points, theirs.domain.points, rtol=0, atol=1e-12)
        and len(gp.equations[1]) == len(theirs.equations[1])
        and theirs.violation(draws) < 1e-9
        and np.allclose(cost(draws), problem.cost(draws), rtol=1e-9, atol=0)
    )
