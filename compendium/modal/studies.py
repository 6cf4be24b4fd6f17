"""Run one study of modal CBO on the seeds of the comparison, and write it as a table."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from compendium import params
from compendium.modal import cases
from compendium.modal.seeds import each_seed
from compendium.tables import markdown, spread
from gpcbo import CBO, Method, ModalCBO, Result, minimize, problems
from gpcbo.problems.black_box import minimax
from gpcbo.problems.problem import Problem

Row = list[Any]
SOLVED = 1e-3  # the cost of the mesh study, and that below which no node is in a wrong ripple
ABLATIONS: dict[str, dict[str, Any]] = {
    "The whole method": {},
    "Agents always move": {"greedy": False},
    "Half of the agents effective": {"effective_share": 0.5},
    "The consensus is nearly the best agent": {"effective_share": 0.03},
    "No pooling between modes": {"pooling": 0.0},
    "No feedback from the successes": {"feedback": 0.0},
    "λ = 0.5": {"lam": 0.5},
    "Always a wide first swarm": {"start_scale": 5.0},
    "Always a quiet first swarm": {"start_scale": 1.0, "knee": 12.0},
}


def reach(seeds: list[int]) -> str:
    """What ``method="modal"`` reaches at its defaults."""
    rows = [*_equations(seeds), *_shepherd(seeds), *_ripples(seeds)]
    rows += [*_kinks(seeds), *_controls(seeds)]
    return markdown(["Problem", "Evaluations", "Measure", "Result", "Claims success"], rows)


def ablation(seeds: list[int]) -> str:
    """The cost that one swarm of the core reaches with one ingredient changed."""
    shepherd = problems.Shepherd()
    budgets = {
        "1-D example, 20,000": (problems.bvp_1d(), 20_000),
        "Poisson, 40,000": (problems.poisson(), 40_000),
        "Ripples, 15,000": (cases.ripples(), 15_000),
        "Shepherd, 12,000": (Problem("shepherd", shepherd.gp(), shepherd.cost), 12_000),
    }
    rows = []
    for title, options in ABLATIONS.items():
        row = [title]
        for problem, budget in budgets.values():
            runs = each_seed(_one_swarm, seeds, ModalCBO(**options), problem, budget)
            style = ".0f" if problem.name == "shepherd" else ".0e"
            row.append(spread([least for least, _ in runs], style))
        rows.append(row)
    return markdown(["Cost after so many evaluations", *budgets], rows)


def mesh(seeds: list[int]) -> str:
    """The evaluations that the 1-D example takes to a cost of 1e-3, on ever finer meshes."""
    budget = 100_000
    rows = []
    for nodes in 17, 65, 257, 1025:
        line = problems.bvp_1d(nodes)
        row: Row = [nodes]
        for method in ModalCBO(), CBO():
            runs = each_seed(_one_swarm, seeds, method, line, budget, SOLVED)
            if all(least <= SOLVED for least, _ in runs):
                row.append(spread([nfev for _, nfev in runs], ",.0f"))
            else:
                row.append(f"cost {spread([least for least, _ in runs])} after {budget:,}")
        rows.append(row)
    return markdown(["Nodes", "Modal CBO", "Algorithm 1, at its defaults"], rows)


def _one_swarm(
    seed: int, method: Method, problem: Problem, budget: int, target: float = -np.inf
) -> tuple[float, int]:
    """The least cost of a consensus or an agent within a budget, and the evaluations used."""
    least = np.inf
    nfev = 0
    for swarm in method.steps(problem.cost, problem.gp, rng=seed):
        if least <= target or swarm.nfev + swarm.nit + 1 > budget:
            break
        nfev = swarm.nfev + swarm.nit + 1  # with each consensus
        least = min(least, swarm.costs.min(), problem.cost(swarm.consensus[np.newaxis])[0])
    return least, nfev


def _run(seed: int, problem: Problem, budget: int, **options: Any) -> Result:
    options |= {"bounds": problem.bounds, "max_evals": budget, "rng": seed, "progress": False}
    return minimize(problem.cost, problem.gp, method="modal", **options)


def _run_keeping(seed: int, problem: Problem, budget: int, early: int) -> tuple[Result, np.ndarray]:
    """A run, and the answer that it had within its first ``early`` evaluations."""
    answers = []

    def keep(intermediate_result: OptimizeResult) -> None:
        if intermediate_result.nfev <= early:
            answers.append(intermediate_result.best)

    return _run(seed, problem, budget, callback=keep), answers[-1]


def _run_control(seed: int, solve: Callable[..., Result]) -> Result:
    return solve(method="modal", rng=seed, progress=False)


def _claims(results: list[Result]) -> str:
    return f"{sum(each.success for each in results)} of {len(results)}"


def _equations(seeds: list[int]) -> Iterator[Row]:
    for title, problem, budget, style in [
        ("1-D example", problems.bvp_1d(), 50_000, ".0e"),
        ("Poisson", problems.poisson(), 80_000, ".0e"),
        ("Nonlinear Poisson", problems.nonlinear_poisson(), 80_000, ".0e"),
        ("Pinned Poisson", problems.poisson(pinned=True), 300_000, ".4f"),
    ]:
        results = each_seed(_run, seeds, problem, budget)
        costs = spread([each.fun for each in results], style)
        yield [title, f"{budget:,}", "Cost", costs, _claims(results)]


def _shepherd(seeds: list[int]) -> Iterator[Row]:
    """A longer run begins as a shorter one does, so one run gives both budgets."""
    shepherd = problems.Shepherd()
    problem = Problem("shepherd", shepherd.gp(), shepherd.cost)
    short, long = 32_000, 100_000
    runs = each_seed(_run_keeping, seeds, problem, long, short)
    results = [result for result, _ in runs]
    answers = {short: [early for _, early in runs], long: [each.x for each in results]}
    for budget, controls in answers.items():
        claims = _claims(results) if budget == long else ""
        for measure, cost in ("Δt", shepherd.cost_reference), ("Δt/4", shepherd.cost_refined):
            costs = spread(list(cost(np.array(controls))), ".0f")
            yield ["Shepherd", f"{budget:,}", f"Cost at {measure}", costs, claims]


def _ripples(seeds: list[int]) -> Iterator[Row]:
    """On twice as many seeds, since the result is a count."""
    results = each_seed(_run, range(2 * len(seeds)), cases.ripples(), 30_000)
    solved = sum(each.fun < SOLVED for each in results)
    yield ["Ripples", "30,000", "Runs solved", f"{solved} of {len(results)}", _claims(results)]


def _kinks(seeds: list[int]) -> Iterator[Row]:
    """A kind of cost that the method does not suit."""
    fit = minimax()
    assert fit.minimum is not None
    results = each_seed(_run, seeds, fit, 100_000)
    gaps = [100 * (each.fun / fit.minimum - 1) for each in results]
    yield ["Minimax fit", "100,000", "Gap (%)", spread(gaps, ".1f"), _claims(results)]


def _controls(seeds: list[int]) -> Iterator[Row]:
    """``Control.minimize`` at the default budget. An answer that is not feasible has no gap."""
    rocket = problems.goddard()
    assert rocket.minimum is not None
    for title, solve, least in [
        ("Bryson–Denham", cases.bryson_denham, 4.0),
        ("Hanging chain", cases.hanging_chain, 5.06848),
        ("Goddard", rocket.run, rocket.minimum),
    ]:
        results = each_seed(_run_control, seeds, solve)
        gaps = [
            100 * (each.fun - least) / abs(least) if each.violation <= 1e-6 else np.inf
            for each in results
        ]
        used = spread([each.nfev for each in results], ",.0f")
        yield [title, used, "Gap (%)", spread(gaps, ".3f"), _claims(results)]


STUDIES: dict[str, Callable[[list[int]], str]] = {
    "reach": reach,
    "ablation": ablation,
    "mesh": mesh,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m compendium.modal.studies", description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("output", type=Path)
    args = parser.parse_args()
    table = STUDIES[args.study](params.load("protocol")["seeds"])
    args.output.parent.mkdir(parents=True, exist_ok=True)
    args.output.write_text(table + "\n", encoding="utf-8", newline="\n")
