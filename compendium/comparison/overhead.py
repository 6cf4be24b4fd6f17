"""A solver's own time: the CPU time of a run, less that spent in the cost."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from compendium.comparison.ours import run_ours
from compendium.comparison.peers import run_peer
from compendium.comparison.recorder import Run
from gpcbo.problems.problem import Problem


def own_seconds(problem: Problem, run: Callable[[Problem], Run]) -> float:
    """Seconds an evaluation, the recorder's included."""
    inside = []

    def timed(u: np.ndarray) -> np.ndarray:
        start = time.process_time()
        costs = problem.cost(u)
        inside.append(time.process_time() - start)
        return costs

    record = run(replace(problem, cost=timed))
    return (record["seconds"][-1] - sum(inside[1:])) / record["evaluations"][-1]  # [0] warms up


def overheads(problem: Problem, evaluations: int, seed: int) -> tuple[float, float]:
    """The default method's and pycma's, both with their default options.

    pycma's iterations are all alike, so it gets a thirtieth of the evaluations.
    """
    few = max(evaluations // 30, 50)
    return (
        own_seconds(problem, lambda timed: run_ours("default", timed, evaluations, seed)),
        own_seconds(problem, lambda timed: run_peer("pycma_nodal", timed, few, seed)),
    )
