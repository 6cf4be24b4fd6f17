"""How the time of ``solve`` grows with the nodes, and its evaluations on Poisson's equation.

Bratu's equation on a square has two solutions, and the error is that of the lower one against
Newton's method with the exact Jacobian. Each run has a process of its own. The release's are cut
off by a limit of time. Run: python benchmarks/large_equations.py
"""

import time
import warnings

import numpy as np
from _release import RELEASE, now_and_released
from scipy import optimize

from gpcbo import least_squares, problems, solve

SIDES = 30, 51, 95
MAX_TIME = 45  # seconds for one run
GOAL = 1e-6  # for Poisson's sum of squares, as in the comparison
SEEDS = range(5)


def bratu_run(side):
    """Seconds for the GP, the first descent and a whole run, and what those two found."""
    from cases.large import bratu, lower_solution

    warnings.simplefilter("ignore")
    residual, gp = bratu(side, side)
    start = time.process_time()
    gp.sample()
    seconds = [time.process_time() - start]
    results = []
    for without in "restarts", ():
        start = time.process_time()
        results.append(solve(residual, gp, rng=0, without=without, max_time=MAX_TIME))
        seconds.append(time.process_time() - start)
    exact = lower_solution(side, side)
    found = [(r.nfev, np.abs(r.x - exact).max(), len(r.minima), r.status != 0) for r in results]
    return np.array(seconds), found


def evaluations_to_goal(run):
    """How many agents ``run(residual)`` evaluates, up to the batch in which one meets the goal."""
    poisson = problems.poisson()
    counts = []

    def residual(u):
        if not counts or counts[-1][1] > GOAL:
            counts.append((len(u), poisson.cost(u).min()))
        return poisson.residual(u)

    run(residual, poisson.gp)
    assert counts[-1][1] <= GOAL
    return sum(count for count, _ in counts)


def poisson_counts():
    """The medians over the seeds, for ``least_squares`` and for ``solve``."""

    def count(solver, seed):
        return evaluations_to_goal(lambda *problem: solver(*problem, rng=seed, without="restarts"))

    return [np.median([count(each, seed) for seed in SEEDS]) for each in (least_squares, solve)]


def scipy_run(residual, gp):
    """SciPy's least squares on the interior values, from the GP's mean."""

    def of_interior(values):
        u = gp.mean.copy()
        u[1:-1, 1:-1] = values.reshape(u[1:-1, 1:-1].shape)
        return residual(u[None]).ravel()

    optimize.least_squares(of_interior, gp.mean[1:-1, 1:-1].ravel(), method="lm", max_nfev=2000)


def main():
    names = "now", RELEASE
    print(
        "| Nodes | Library | GP, s | First descent: s | evaluations | error "
        "| Whole run: s | evaluations | error | solutions | Peak MiB |"
    )
    print("|---" * 11 + "|")
    times = {}
    for side in SIDES:
        for name, measured in zip(names, now_and_released(bratu_run, side), strict=True):
            times[side, name], found = measured.value
            cells = [f"{side} x {side}", name, f"{times[side, name][0]:.2f}"]
            for seconds, (nfev, error, _, cut) in zip(times[side, name][1:], found, strict=True):
                cells += [f"{seconds:.2f}{' (cut off)' * cut}", f"{nfev:,}", f"{error:.0e}"]
            print(
                "|", " | ".join(cells), f"| {found[1][2]} | {measured.peak_mib:.0f} |", flush=True
            )

    small, large = times[SIDES[0], "now"], times[SIDES[-1], "now"]
    print(f"\n| Time for {(SIDES[-1] / SIDES[0]) ** 2:.0f}x the nodes | Alone | With the GP |")
    print("|---" * 3 + "|")
    for i, name in enumerate(["First descent", "Whole run"], 1):
        with_gp = (large[0] + large[i]) / (small[0] + small[i])
        print(f"| {name} | {large[i] / small[i]:.1f}x | {with_gp:.1f}x |")

    print(f"\n| Poisson on 30 x 30: evaluations to {GOAL:g} | least_squares | solve |")
    print("|---" * 3 + "|")
    for name, measured in zip(names, now_and_released(poisson_counts), strict=True):
        print(f"| {name} | {measured.value[0]:,.0f} | {measured.value[1]:,.0f} |")
    print(f"| SciPy | {evaluations_to_goal(scipy_run):,} | |")


if __name__ == "__main__":
    main()
