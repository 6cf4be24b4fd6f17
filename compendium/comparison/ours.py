"""This library's solvers, with their defaults, under the same recorder as the peers."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import gpcbo
from compendium.comparison import catalogue
from compendium.comparison.goals import goal
from compendium.comparison.judge import Case, Verdict
from compendium.comparison.recorder import Answer, Recorder, Run, one_thread, stage
from gpcbo.problems.problem import Problem
from gpcbo.solvers.result import Result

SOLVERS = ("default", "least_squares", "modal", "cbo", "cbs")


def solve(solver: str, problem: Problem, seed: int, **options: Any) -> Result:
    """Call one of ``SOLVERS``, or ``"solve"``, as a user would."""
    posed = {key: getattr(problem, key) for key in ("bounds", "constraints", "parameters", "x0")}
    options |= posed | {"rng": seed, "progress": False}
    if solver in ("least_squares", "solve"):
        assert problem.residual is not None
        run = gpcbo.solve if solver == "solve" else gpcbo.least_squares
        return run(problem.residual, problem.gp, **options)
    method = "adaptive" if solver == "default" else solver
    return gpcbo.minimize(problem.cost, problem.gp, method=method, **options)


def run_ours(solver: str, problem: Problem, max_evals: int, seed: int) -> Run:
    """Spend at most a budget with one solver, on one thread."""
    with one_thread():
        recorder = Recorder(problem, max_evals)
        result = solve(solver, _seen(recorder), seed, max_evals=max_evals)
        claim = Case(problem, problem, goal(problem)).claim(Answer(result.x, {}), result.success)
    return recorder.run(seed) | claim


def run_case(solver: str, case: Case, max_evals: int, seed: int) -> Verdict:
    """The same, judged by what the solver would have returned after each iteration."""

    def offer(intermediate_result: Any) -> None:
        recorder.offer(Answer(intermediate_result.best, intermediate_result.parameters))

    with one_thread(), warnings.catch_warnings(action="ignore"):
        recorder = Recorder(case.problem, max_evals)
        result = solve(solver, _seen(recorder), seed, max_evals=max_evals, callback=offer)
        recorder.offer(Answer(result.x, result.parameters))
        return {"seed": seed, **case.verdict(recorder, result.success)}


def _seen(recorder: Recorder) -> Problem:
    """The problem through its recorder."""
    return replace(recorder.problem, cost=recorder.cost, residual=recorder.residual)


def compare(solver: str, seeds: list[int], budgets: dict[str, int]) -> dict[str, list[Run]]:
    """A solver's runs by problem. On the shepherd, the others have longer runs or none."""
    runs = {}
    for name, budget in budgets.items():
        problem = catalogue.build(name)
        if solver == "least_squares" and problem.residual is None:
            continue
        if name != "shepherd" or solver == "modal":
            runs[name] = [run_ours(solver, problem, budget, seed) for seed in seeds]
    return runs


if __name__ == "__main__":
    stage(__doc__, SOLVERS, lambda solver: compare(solver, **catalogue.protocol()))
