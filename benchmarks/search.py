"""The default method beside the last release, on ripples, traps, noise and small budgets.

A change to the search that gains on one of these kinds often loses on another, so run this after
any. With the argument "shepherd", it adds the shepherd, which takes three minutes more.
"""

import sys

import numpy as np
from _release import RELEASE, now_and_released
from cases import ripples

from compendium.tables import spread
from gpcbo import minimize, problems
from gpcbo.problems import black_box

SEEDS = range(5)


def run(problem, seed, **options):
    options |= {"bounds": problem.bounds, "rng": seed, "progress": False}
    return minimize(problem.cost, problem.gp, **options)


def rippled():
    for budget in 15_000, 30_000:
        options = {"max_evals": budget, "target": ripples.SOLVED, "progress": False}
        costs = [
            minimize(*ripples.bowl(*bowl), rng=seed, **options).fun
            for bowl in ripples.BOWLS
            for seed in range(10)
        ]
        solved = sum(cost <= ripples.SOLVED for cost in costs)
        yield "Five rippled bowls", f"Runs solved in {budget:,}", f"{solved} of {len(costs)}"


def traps():
    for title, problem in [
        ("1-D example", problems.bvp_1d()),
        ("Stirred tank", problems.stirred_tank()),
        ("Catenoid", problems.catenoid()),
    ]:
        goal = problem.minimum * 1.001 + 1e-8
        counts = [run(problem, seed, target=goal).nfev for seed in SEEDS]
        yield title, "Evaluations to the goal", spread(counts, ",.0f")
        counts = [run(problem, seed).nfev for seed in SEEDS]
        yield title, "Evaluations until it stops", spread(counts, ",.0f")


def small_budgets():
    for title, make in [
        ("Gate", black_box.gate),
        ("Gate, 1000 shots", lambda seed: black_box.gate(seed, shots=1000)),
        ("Tracking, 1 % noise", lambda seed: black_box.tracking(seed, relative_noise=0.01)),
        ("Tracking, noise 0.1", lambda seed: black_box.tracking(seed, noise=0.1)),
        ("Minimax", lambda seed: black_box.minimax()),
    ]:
        gaps = []
        for seed in SEEDS:
            box = make(seed)
            answer = run(box, seed, max_evals=1000).x
            gaps.append(box.true(answer[np.newaxis])[0] - box.minimum)
        yield title, "True gap after 1,000", spread(gaps, ".1e")


def herding():
    shepherd = problems.Shepherd()
    options = {"max_evals": 100_000, "progress": False}
    runs = [minimize(shepherd.cost, shepherd.gp(), rng=seed, **options).history for seed in SEEDS]
    for budget in 10_000, 32_000, 100_000:
        costs = [each["best"][each["nfev"] <= budget][-1] for each in runs]
        yield "Shepherd", f"Cost after {budget:,}", spread(costs, ".0f")


def rows(with_shepherd):
    return [*rippled(), *traps(), *small_budgets(), *(herding() if with_shepherd else ())]


if __name__ == "__main__":
    now, released = now_and_released(rows, "shepherd" in sys.argv)
    print(f"| Problem | Measure | Now | Release {RELEASE} |\n|---|---|---|---|")
    for row, old in zip(now.value, released.value, strict=True):
        print(f"| {' | '.join(row)} | {old[-1]} |")
