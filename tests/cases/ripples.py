"""Bowls around a smooth curve, with ripples at every node. The least cost of each is 0."""

from compendium.modal.cases import ripples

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
    problem = ripples(shape, height, period)
    return problem.cost, problem.gp
