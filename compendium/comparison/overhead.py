"""A solver's own time: the CPU time of a run, less that spent in the cost."""

from __future__ import annotations

import time
from collections.abc import Callable

import cma
import numpy as np

from compendium.comparison.recorder import one_thread
from gpcbo import minimize
from gpcbo.problems.problem import Problem

Cost = Callable[[np.ndarray], np.ndarray]


def own_seconds(cost: Cost, run: Callable[[Cost], object]) -> float:
    """Seconds an evaluation, on one thread."""
    inside, count = 0.0, 0

    def timed(u: np.ndarray) -> np.ndarray:
        nonlocal inside, count
        start = time.process_time()
        costs = cost(u)
        inside, count = inside + time.process_time() - start, count + len(u)
        return costs

    with one_thread():
        start = time.process_time()
        run(timed)
        return (time.process_time() - start - inside) / count


def overheads(problem: Problem, evaluations: int, seed: int) -> tuple[float, float]:
    """The default method's and pycma's, both with their default options and as many unknowns.

    pycma's iterations are all alike, so it gets a thirtieth of the evaluations.
    """
    gp, mean, modes = problem.gp, problem.gp.mean.ravel(), problem.gp.modes
    strategy = cma.CMAEvolutionStrategy(np.zeros(len(modes)), 1, {"seed": seed + 1, "verbose": -9})

    def by_weights(z: np.ndarray) -> np.ndarray:
        return problem.cost((mean + np.array(z) @ modes).reshape(-1, *gp.shape))

    def ours(cost: Cost) -> None:
        minimize(cost, gp, max_evals=evaluations, rng=seed, progress=False)

    def theirs(cost: Cost) -> None:
        while strategy.countevals < evaluations / 30:
            batch = strategy.ask()
            strategy.tell(batch, cost(batch).tolist())

    return own_seconds(problem.cost, ours), own_seconds(by_weights, theirs)
