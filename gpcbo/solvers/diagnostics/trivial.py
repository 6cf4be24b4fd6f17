"""Whether a root is the trivial one, which a user who gave another guess seldom wants."""

from __future__ import annotations

import numpy as np

from gpcbo.solvers.contract import Task
from gpcbo.solvers.diagnostics.resolution import CONSTANT

VANISHED = 1e-3  # of the guess: Newton's method nears a multiple root slowly, and may stop there
FLATTENED = 1e-6  # of the guess's range: what a root to round-off may keep of it


def caution(root: np.ndarray, cost: float, others: list[np.ndarray], task: Task) -> str | None:
    """A sentence if a root of this ``cost`` has lost the guess's shape, with ``others`` listed."""
    # The conditioned mean would not do: it sags between the conditions, which nobody has guessed.
    guess = task.space.gp._prior if task.x0 is None else task.x0
    negligible = VANISHED * _size(guess, task)
    has_others = any(_size(other - root, task) > negligible for other in others)
    listed = "The others are in result.minima."
    if _size(root, task) < negligible and _zero_is_as_good(root, cost, task):
        search = "No other is in result.minima: try a larger x0, or add a normalisation."
        return (
            "The answer is the trivial solution, the zero function, though the guess was not. "
            f"{listed if has_others else search}"
        )
    if has_others and _is_constant(root, guess, task):
        return f"The answer is a trivial solution, a constant, though the guess was not. {listed}"
    return None


def _zero_is_as_good(root: np.ndarray, cost: float, task: Task) -> bool:
    """A root may be small and yet not zero, so zero itself must solve the equations as well."""
    zero = root.copy()
    zero[: task.space.gp.size] = 0
    return bool(task.evaluate(task.space.repair(zero[np.newaxis])).cost[0] <= cost)


def _is_constant(root: np.ndarray, guess: np.ndarray, task: Task) -> bool:
    """Whether the root is flat and the guess is not, as when an orbit shrinks to an equilibrium."""
    guessed = _in_units(guess, task)
    guessed_range = np.ptp(guessed, axis=0).max()
    if guessed_range <= CONSTANT * _size(guess, task):
        return False
    return bool(np.ptp(_in_units(root, task), axis=0).max() < FLATTENED * guessed_range)


def _size(x: np.ndarray, task: Task) -> float:
    """The function's largest value. The parameters do not count."""
    return float(np.abs(_in_units(x, task)).max())


def _in_units(x: np.ndarray, task: Task) -> np.ndarray:
    """``(nodes, components)``: an agent's function, in the prior's standard deviations."""
    gp = task.space.gp
    return x[: gp.size].reshape(gp.domain.size, -1) / task.space.unit[: len(gp.kernels)]
