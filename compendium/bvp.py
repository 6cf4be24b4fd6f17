"""Record runs on the boundary value problems, and set them beside finite elements."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np
from IPython.display import Markdown

from compendium.notebook import table
from compendium.store import Store
from gpcbo import minimize
from gpcbo.methods.cbo import CBO
from gpcbo.problems.problem import Problem
from gpcbo.references.fem import Solution


@dataclass(frozen=True)
class Record:
    """A run's answer, the reference it is judged by, and its consensus's history."""

    problem: Problem
    u: np.ndarray
    reference: np.ndarray
    history: dict[str, np.ndarray]  # iteration, cost, l2_error, max_error, spread
    evaluations: int
    seconds: float
    violation: float  # of the conditions: the worst of any agent in any iteration
    message: str

    @property
    def error(self) -> float:
        return float(np.abs(self.u - self.reference).max())


def record(
    problem: Problem,
    method: CBO,
    iterations: int,
    seed: int,
    noise_ratio: float | None = None,
    reference: np.ndarray | None = None,
) -> Record:
    """Run Algorithm 1, with ``noise_ratio`` times the neutral noise scale if that is given.

    Errors are measured against ``reference``, by default the exact solution, after the run.
    """
    if iterations < 1:
        raise ValueError(f"iterations must be at least 1, not {iterations}")
    gp, steps = problem.gp, []
    if noise_ratio is not None:
        method = replace(method, noise_scale=noise_ratio * method.neutral_scale(gp))

    def watch(intermediate_result: Any) -> None:
        now = intermediate_result
        steps.append((now.x, now.spread, np.max(gp.violation(now.swarm.reshape(-1, gp.size)))))

    options = {"max_iter": iterations, "rng": seed, "callback": watch, **vars(method)}
    start = perf_counter()
    result = minimize(problem.cost, gp, method="cbo", progress=False, **options)
    seconds = perf_counter() - start
    path, spread, violation = map(np.array, zip(*steps, strict=True))
    truth = np.reshape(np.asarray(problem.exact if reference is None else reference), gp.shape)
    history = {
        "iteration": np.arange(1, len(path) + 1),
        "cost": problem.cost(path),
        "l2_error": gp.domain.norm(path - truth),
        "max_error": np.abs(path - truth).reshape(len(path), -1).max(axis=1),
        "spread": spread,
    }
    worst = float(violation.max())
    return Record(problem, result.x, truth, history, result.nfev, seconds, worst, result.message)


def compare(run: Record, solve: Callable[..., Solution], target: float) -> dict[str, Any]:
    """A run's metrics, with those of ``solve`` on a mesh whose vertices are the run's nodes."""
    grid = run.problem.gp.domain
    metrics: dict[str, Any] = {
        "target": target,
        "cbo": {
            "max_error": run.error,
            "seconds": round(run.seconds, 2),
            "l2_error": run.history["l2_error"][-1],
            "cost": run.history["cost"][-1],
            "evaluations": run.evaluations,
        },
    }
    for degree in (1, 2):
        start = perf_counter()
        solution = solve(grid.shape[0], degree)
        seconds = perf_counter() - start
        error = np.abs(solution(grid.points) - run.reference.ravel()).max()
        metrics[f"fem_p{degree}"] = {"max_error": error, "seconds": round(seconds, 4)}
    return metrics


def conclude(run: Record, metrics: dict[str, Any], store: Store) -> Markdown:
    """Store a run, and return its errors and times as a table."""
    store.metrics(metrics)
    store.solution(u=run.u, reference=run.reference)
    store.history("history", 200, **run.history)
    names = {"cbo": "Algorithm 1", "fem_p1": "scikit-fem, P1", "fem_p2": "scikit-fem, P2"}
    rows = [
        (names[key], f"{metrics[key]['max_error']:.1e}", metrics[key]["seconds"]) for key in names
    ]
    return table(("Solver", "Maximum error at the nodes", "Seconds"), rows)
