"""The problems of the studies that ``gpcbo.problems`` does not have in this form."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpcbo import GP, Control, Grid, Matern, Result
from gpcbo.problems.problem import Problem

TIMES = Grid(np.linspace(0, 1, 31))


def ripples(shape: tuple[int, ...] = (40,), height: float = 12.0, period: float = 0.8) -> Problem:
    """A bowl around a smooth curve, with ripples at every node.

    At the defaults, one node in a wrong ripple costs 0.016.
    """
    grid = Grid(*(np.linspace(0, 1, nodes) for nodes in shape))
    x = grid.points.mean(axis=1).reshape(shape)
    curve = 2 * np.sin(5 * x) + 1.5 * x**2 - 0.7

    def cost(u: np.ndarray) -> np.ndarray:
        distance = (u - curve).reshape(len(u), -1)
        return np.mean(distance**2 + height * np.sin(np.pi * distance / period) ** 2, axis=1)

    gp = GP(grid, Matern(length_scale=0.25, variance=4))
    return Problem("ripples", gp, cost, exact=curve, minimum=0.0)


def bryson_denham(**options: Any) -> Result:
    """The force that turns a mass round short of a wall. The least cost is 4."""
    mass = Control(
        TIMES, lambda t, x, u: [x[1], u], [0, 1], running=lambda t, x, u: u**2 / 2, compiled=True
    )
    wall = mass.path_constraint(lambda t, x, u: x[0], ub=1 / 9)
    back = mass.terminal_constraint(lambda x: x, lb=[0, -1], ub=[0, -1])
    return mass.minimize(GP(TIMES, Matern()), constraints=[wall, back], **options)


def hanging_chain(**options: Any) -> Result:
    """The slope of a chain of length 4, whose states are its height and its length so far."""
    chain = Control(
        TIMES,
        lambda t, x, u: [u, np.sqrt(1 + u**2)],
        [1, 0],
        running=lambda t, x, u: x[0] * np.sqrt(1 + u**2),
        compiled=True,
    )
    end = chain.terminal_constraint(lambda x: x, lb=[3, 4], ub=[3, 4])
    return chain.minimize(GP(TIMES, Matern()), constraints=[end], **options)
