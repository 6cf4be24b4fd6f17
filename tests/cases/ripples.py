"""Bowls around a smooth curve, with ripples at every node. The least cost of each is 0."""

import numpy as np

from gpcbo import GP, Grid, Matern

SOLVED = 1e-3  # one node in a wrong ripple costs several times as much

# The nodes along each axis, and the ripples' height and period.
BOWLS = [
    ((40,), 12.0, 0.8),
    ((25,), 10.0, 1.0),
    ((60,), 8.0, 0.7),
    ((40,), 3.0, 0.4),
    ((7, 7), 6.0, 0.8),
]


def bowl(shape, height, period):
    """The cost and its GP."""
    grid = Grid(*(np.linspace(0, 1, nodes) for nodes in shape))
    x = grid.points.mean(axis=1)
    curve = 2 * np.sin(5 * x) + 1.5 * x**2 - 0.7

    def cost(u):
        distance = u.reshape(len(u), -1) - curve
        return np.mean(distance**2 + height * np.sin(np.pi * distance / period) ** 2, axis=1)

    return cost, GP(grid, Matern(length_scale=0.25, variance=4))
