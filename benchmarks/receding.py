"""A pendulum under a receding horizon: ways to plan, beside L-BFGS-B and the last release.

Run with ``PYTHONPATH=tests python benchmarks/receding.py``. Times are CPU times of the whole loop.
"""

from functools import partial

from _release import RELEASE, measure, now_and_released
from cases import pendulum

PEERS = {
    "L-BFGS-B, four starts": pendulum.lbfgsb,
    "L-BFGS-B from the last plan": partial(pendulum.lbfgsb, starts=1),
}
OURS = {
    "The whole search, with `x0=`": pendulum.whole_search,
    '`without="restarts"`, from the last plan': pendulum.last_plan,
    '`without="restarts"`, from the best of it and 100 draws': pendulum.best_of_draws,
}


def loop(name):
    total, plans = pendulum.closed_loop((PEERS | OURS)[name])
    return total, sum(plan.success for plan in plans), sum(plan.nfev for plan in plans)


def main():
    rows = {name: measure(loop, name) for name in PEERS}
    for name in OURS:
        rows[name], rows[f"{name}, in {RELEASE}"] = now_and_released(loop, name)
    peer = next(iter(rows.values())).seconds
    print("| Planner | Total cost | Successes of 40 | Evaluations | Seconds | Ratio |")
    print("|---|---|---|---|---|---|")
    for name, ((total, successes, evaluations), seconds, _) in rows.items():
        figures = f"{total:.2f} | {successes} | {evaluations:,} | {seconds:.1f}"
        print(f"| {name} | {figures} | {seconds / peer:.2f} |")


if __name__ == "__main__":
    main()
