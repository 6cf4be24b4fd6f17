"""The one wrapper through which every solver, ours or not, sees a cost."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from gpcbo.problems.problem import Problem

Gradient = Callable[[np.ndarray], tuple[float, np.ndarray]]
Run = dict[str, Any]  # seed, error, and the equally long lists evaluations, seconds and best


class Spent(Exception):
    """The budget has run out. Raised from inside the cost, which stops any solver alike."""


def marks(count: int) -> np.ndarray:
    """Twenty evaluation counts a decade, the same for every run, and ``count`` itself."""
    grid = np.round(10 ** (np.arange(200) / 20)).astype(int)
    return np.unique(np.append(grid[grid < count], count))


def trace(evaluations: np.ndarray, seconds: np.ndarray, best: np.ndarray) -> Run:
    """Plain lists for a file, from the first finite cost on."""
    seen = np.isfinite(best)
    return {
        "evaluations": [int(count) for count in evaluations[seen]],
        "seconds": [float(f"{value:.3g}") for value in seconds[seen]],
        "best": [float(f"{value:.8g}") for value in best[seen]],
    }


class Recorder:
    """Counts functions evaluated, and notes each one's cost and the CPU time at which it was known.

    A call of the adjoint counts as one evaluation; its higher price shows in the time.
    """

    def __init__(self, problem: Problem, max_evals: int, max_seconds: float = math.inf) -> None:
        self.problem, self.max_evals, self.max_seconds = problem, max_evals, max_seconds
        self.count = 0
        self.best_x, self._best = problem.gp.mean, math.inf
        self._costs, self._seconds = np.empty(max_evals), np.empty(max_evals)
        problem.gp.sample(rng=0)  # factorise the GP and compile the cost before the clock starts
        problem.cost(problem.gp.mean[None])
        self._start = time.process_time()

    def cost(self, u: np.ndarray) -> np.ndarray:
        """The costs of a batch. Of one that overruns the budget, the part that fits is noted."""
        batch = self._admit(u)
        return self._note(batch, self.problem.cost(batch), len(u))

    def residual(self, u: np.ndarray) -> np.ndarray:
        """The residuals of a batch, noted as their sums of squares."""
        assert self.problem.residual is not None
        batch = self._admit(u)
        values = self.problem.residual(batch)
        self._note(batch, (values.reshape(len(batch), -1) ** 2).sum(axis=1), len(u))
        return values

    def cost_and_gradient(self, adjoint: Gradient, u: np.ndarray) -> tuple[float, np.ndarray]:
        """One function's cost and partial derivatives, by ``adjoint``."""
        batch = self._admit(u[None])
        value, gradient = adjoint(batch[0])
        return float(self._note(batch, np.array([value]), 1)[0]), gradient

    def run(self, seed: int) -> Run:
        """The best cost so far at each mark, and the best function's largest error if known."""
        at, exact = marks(self.count), self.problem.exact
        best = np.minimum.accumulate(self._costs[: self.count])
        error = None if exact is None else float(f"{np.abs(self.best_x - exact).max():.3g}")
        return {"seed": seed, "error": error, **trace(at, self._seconds[at - 1], best[at - 1])}

    def _admit(self, u: np.ndarray) -> np.ndarray:
        late = self.count and self._seconds[self.count - 1] >= self.max_seconds
        if late or self.count == self.max_evals:
            raise Spent
        return u[: self.max_evals - self.count].reshape(-1, *self.problem.gp.shape)

    def _note(self, batch: np.ndarray, costs: np.ndarray, asked: int) -> np.ndarray:
        costs = np.where(np.isfinite(costs), costs, np.inf)
        new = slice(self.count, self.count + len(batch))
        self._costs[new], self._seconds[new] = costs, time.process_time() - self._start
        self.count = new.stop
        if costs.min() < self._best:
            self.best_x, self._best = batch[costs.argmin()].copy(), costs.min()
        if len(batch) < asked:
            raise Spent
        return costs


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS and the shepherd's kernel to one thread, so that CPU seconds compare."""
    with threadpool_limits(1), patch.object(numba.config, "NUMBA_NUM_THREADS", 1):
        yield


def write(path: Path, content: Any) -> None:
    """Store a result as compact JSON."""
    path.parent.mkdir(parents=True, exist_ok=True)
    text = json.dumps(content, separators=(",", ":"))
    path.write_text(text + "\n", encoding="utf-8", newline="\n")
