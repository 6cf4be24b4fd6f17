"""An unknown that the cost does not feel at its own scale looks converged wherever it stands.

Its answer may be many decades away, as a density of 1e23 is from a guess of 1. Ever longer steps
show that. Where the cost feels the first step, as it usually does, no further one is taken.
"""

from __future__ import annotations

import numpy as np

from gpcbo.solvers.contract import Task

GROWTH = 8  # from one step to the next: more needs fewer rounds, and overshoots sooner
MOST_STEPS = 40  # which span 36 decades
FAINT = 1e-6  # of the cost: a test of convergence may overlook a step that changes it by less
ROUND_OFF = 1e-13  # of the cost
DEVIATIONS = 10  # of the cost's noise: a smaller change may be chance

DOUBT = (
    "The cost hardly depends on an unknown near its guess, and is lower many decades away. Give "
    "that unknown a guess, a scale or a variance of about its size."
)


def is_faint(costs: np.ndarray | float, cost: float, noise: float) -> np.ndarray:
    """Whether each of the ``costs`` hardly differs from ``cost``."""
    return np.abs(costs - cost) <= FAINT * abs(cost) + DEVIATIONS * noise


def lower_point(
    x: np.ndarray, cost: float, noise: float, groups: np.ndarray, task: Task
) -> np.ndarray | None:
    """A feasible point far from ``x`` that costs less, by a move of one of the ``groups`` alone.

    A group is a component of the function, or a parameter.
    """
    if task.prior:  # which rules out such an answer
        return None
    for group in groups:
        step = _smoothest_step(group, x, task)
        steps = np.array([step, -step])
        # Each way is judged alone, since the other may cross zero into NaN or a penalty.
        for faint_step in steps[is_faint(_costs(x + steps, task), cost, noise)]:
            best, least = _walk(x, cost, faint_step, noise, task)
            if least < cost and not is_faint(least, cost, noise):
                return best
    return None


def _smoothest_step(group: int, x: np.ndarray, task: Task) -> np.ndarray:
    """The group's first mode, as large as its scale or its present size."""
    space = task.space
    own = np.flatnonzero(space.amplitudes[:, group])
    if not own.size:  # the conditions fix all of it
        return np.zeros_like(x)
    mode = space.modes[own[0]] * (space.group == group)
    return mode * max(space.unit[group], space.rms(x)[group]) / space.rms(mode)[group]


def _walk(
    x: np.ndarray, cost: float, step: np.ndarray, noise: float, task: Task
) -> tuple[np.ndarray, float]:
    """The lowest point on ever longer steps, until the cost rises or a bound stops them."""
    margin = ROUND_OFF * abs(cost) + DEVIATIONS * noise
    best, least, last = x, cost, x
    for power in range(1, MOST_STEPS + 1):
        point = task.space.repair(x + float(GROWTH) ** power * step)
        if np.array_equal(point, last):
            break
        (found,) = _costs(point[np.newaxis], task)
        if found > least + margin:
            break
        if found < least:
            best, least = point, found
        last = point
    return best, least


def _costs(points: np.ndarray, task: Task) -> np.ndarray:
    """Infinite where a constraint is violated."""
    values = task.evaluate(task.space.repair(points))
    return np.where(values.violation <= task.constraint_tol, values.cost, np.inf)
