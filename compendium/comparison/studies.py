"""What each ingredient of the default method earns, and what a finer mesh costs."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from compendium.comparison import catalogue
from compendium.comparison.goals import goal
from compendium.comparison.ours import solve
from gpcbo import GP, Grid, Matern
from gpcbo.problems.black_box import minimax
from gpcbo.problems.problem import Problem
from gpcbo.problems.shepherd import Shepherd
from gpcbo.solvers.default import INGREDIENTS

Outcomes = dict[str, list[Any]]  # by seed: the final cost, and the evaluations to the goal or None

# A problem, then the factor on its GP's variance.
CASES = {
    "bvp_1d": ("bvp_1d", 1.0),
    "bvp_1d_narrow": ("bvp_1d", 0.01),
    "bvp_1d_wide": ("bvp_1d", 100.0),
    "non_smooth": ("non_smooth", 1.0),
    "minimax": ("minimax", 1.0),
    "edge": ("edge", 1.0),
    "poisson": ("poisson", 1.0),
    "stirred_tank": ("stirred_tank", 1.0),
    "stirred_tank_narrow": ("stirred_tank", 0.01),
    "stirred_tank_wide": ("stirred_tank", 100.0),
    "lin_stadtherr": ("lin_stadtherr", 1.0),
    "catenoid": ("catenoid", 1.0),
    "small_flock": ("small_flock", 1.0),
}

# The problem, its solver, the coarsest mesh's nodes on a side, and the largest error to reach.
# Without one, the goal is the comparison's: a cost.
Refined = tuple[str, str, int, float | None]
REFINED: tuple[Refined, ...] = (
    ("bvp_1d", "default", 100, 1e-6),
    ("bvp_1d", "default", 100, None),
    ("bvp_1d", "least_squares", 100, None),
    ("poisson", "default", 16, 1e-4),
    ("poisson", "default", 12, None),
    ("poisson", "least_squares", 12, None),
    ("poisson", "default", 16, None),  # at 4×, beyond the size up to which a GP keeps all its modes
    ("stirred_tank", "default", 41, None),
    ("catenoid", "default", 41, None),
)


def until_goal(
    solver: str, problem: Problem, seeds: list[int], budget: int, **options: Any
) -> Outcomes:
    """Run each seed until it reaches the goal, stops by itself or has spent the budget."""
    target = goal(problem)
    results = [
        solve(solver, problem, seed, max_evals=budget, target=target, **options) for seed in seeds
    ]
    costs = [float(f"{result.fun:.6g}") for result in results]
    counts = [result.nfev if result.fun <= target else None for result in results]
    return {"cost": costs, "evaluations": counts} if target > -np.inf else {"cost": costs}


def until_error(
    solver: str, problem: Problem, seeds: list[int], budget: int, error: float
) -> Outcomes:
    """The same for a largest error. Only the callback that ends a run sees the exact solution."""

    def close(intermediate_result: Any) -> bool:
        return bool(np.abs(intermediate_result.best - problem.exact).max() <= error)

    results = [solve(solver, problem, seed, max_evals=budget, callback=close) for seed in seeds]
    counts = [r.nfev if np.abs(r.x - problem.exact).max() <= error else None for r in results]
    return {"cost": [float(f"{result.fun:.6g}") for result in results], "evaluations": counts}


def with_variance(problem: Problem, factor: float) -> Problem:
    """The same problem, with its Matérn variance multiplied and its fixed nodes kept."""
    old = problem.gp
    assert isinstance(old.kernel, Matern)
    gp = GP(old.domain, replace(old.kernel, variance=factor * old.kernel.variance))
    if old.fixed.any():
        gp = gp.condition(old.domain.points[old.fixed], old.mean.ravel()[old.fixed])
    return replace(problem, gp=gp)


def non_smooth() -> Problem:
    """The 1-D example as ∫|u″ + u|, which has a kink for every node at its minimum."""
    smooth = catalogue.build("bvp_1d")
    grid = smooth.gp.domain

    def cost(u: np.ndarray) -> np.ndarray:
        return grid.integrate(np.abs(grid.derivative(u, order=2) + u))  # type: ignore[attr-defined]

    return Problem("non_smooth", smooth.gp, cost, exact=smooth.exact, minimum=0.0)


def edge() -> Problem:
    """The nearest function to a sine, by a cost that fails outside a ball too small to hold it."""
    x = np.linspace(0, 1, 30)
    sine = np.sin(5 * x)
    radius = 0.45

    def rms(u: np.ndarray) -> np.ndarray:
        return np.sqrt(np.mean(u**2, axis=-1))

    def cost(u: np.ndarray) -> np.ndarray:
        return np.where(rms(u) <= radius, rms(u - sine) ** 2, np.nan)

    gp = GP(Grid(x), Matern(nu=1.5, length_scale=0.3))
    return Problem("edge", gp, cost, minimum=float(rms(sine) - radius) ** 2)


def small_flock() -> Problem:
    """A shepherd that is cheap enough for many runs. Its minimum is not known."""
    shepherd = Shepherd(sheep=16)
    return Problem("small_flock", shepherd.gp(), shepherd.cost)


def ablation(seeds: list[int], budgets: dict[str, int]) -> dict[str, dict[str, Outcomes]]:
    """By case, then by the ingredient left out. A case with a budget of 0 is skipped."""
    own = {"non_smooth": non_smooth, "minimax": minimax, "edge": edge, "small_flock": small_flock}
    found = {}
    for case, budget in budgets.items():
        if not budget:
            continue
        name, factor = CASES[case]
        problem = own[name]() if name in own else catalogue.build(name)
        problem = problem if factor == 1 else with_variance(problem, factor)
        found[case] = {"nothing": until_goal("default", problem, seeds, budget)}
        for part in INGREDIENTS:
            found[case][part] = until_goal("default", problem, seeds, budget, without=(part,))
    return found


def refinement(
    seeds: list[int], budget: int, cases: tuple[Refined, ...] = REFINED
) -> list[dict[str, Any]]:
    """The evaluations to one goal as the mesh width is halved, and halved again."""
    found = []
    for name, solver, nodes, error in cases:
        problems = [catalogue.build(name, nodes=(nodes - 1) * k + 1) for k in (1, 2, 4)]
        run = partial(until_goal) if error is None else partial(until_error, error=error)
        meshes = [{"nodes": p.gp.size, **run(solver, p, seeds, budget)} for p in problems]
        aim = f"cost {goal(problems[0]):.4g}" if error is None else f"error {error:g}"
        found.append({"problem": name, "solver": solver, "goal": aim, "meshes": meshes})
    return found
