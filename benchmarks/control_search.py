"""``Control.minimize`` beside the last release: how soon it ends, and how long NumPy takes.

The runs that may not end by themselves are given 40,000 evaluations. Compiled times include the
compilation. The whole takes about four minutes.
"""

import time
import warnings

from _release import RELEASE, now_and_released
from cases import control as cases

from gpcbo import problems

SEEDS = range(3)
MOST_EVALS = 40_000


def searches(name):
    """The cells of a compiled problem's row: evaluations, runs that ended, successes, the error."""
    warnings.simplefilter("ignore")
    results = [getattr(cases, name)(rng=seed, max_evals=MOST_EVALS) for seed in SEEDS]
    errors = [
        cases.gate_error(each.x) if name == "hadamard" else abs(each.fun / cases.TURBO_TIME - 1)
        for each in results
    ]
    return (
        ", ".join(f"{each.nfev:,}" for each in results),
        sum(each.status == 0 for each in results),
        sum(each.success for each in results),
        f"{max(errors):.0e}",
    )


def glider(compiled, **options):
    return problems.glider(compiled=compiled).run(**options)


def seconds(name, compiled):
    """The CPU time of one whole run."""
    warnings.simplefilter("ignore")
    solve = glider if name == "glider" else getattr(cases, name)
    start = time.process_time()
    result = solve(compiled=compiled, rng=0, progress=False)
    return time.process_time() - start, result.nfev / result.nrounds


def main():
    print("| Problem | Library | Evaluations | Ended by itself | Successes | Worst error | CPU s |")
    print("|---|---|---|---|---|---|---|")
    for name in "turbo", "hadamard":
        for library, run in zip(("now", RELEASE), now_and_released(searches, name), strict=True):
            print("|", " | ".join(map(str, (name, library, *run.value, f"{run.seconds:.0f}"))), "|")

    print(f"\n| Problem | Agents a batch | NumPy, s | ÷ {RELEASE} | Compiled, s | ÷ {RELEASE} |")
    print("|---|---|---|---|---|---|")
    for name in "pendulum", "battery", "glider":
        cells = []
        for compiled in False, True:
            now, released = now_and_released(seconds, name, compiled)
            cells += [f"{now.value[0]:.1f}", f"{now.value[0] / released.value[0]:.2f}"]
        print("|", " | ".join((name, f"{now.value[1]:.0f}", *cells)), "|")


if __name__ == "__main__":
    main()
