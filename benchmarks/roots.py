"""How long ``solve`` searches at its defaults, and what it lists, beside the last release.

    python benchmarks/roots.py

Each cell has the seeds 0, 1 and 2. A listed root with a sharp bend counts as a root of the grid.
"""

import warnings

import numpy as np
from _release import now_and_released

SEEDS = range(3)
SHARP = 0.05  # a second difference, of the range: Carrier stays below, and the pellet jumps above


def search(name, seed):
    """The evaluations, the solutions listed, and the roots of the grid listed."""
    from cases import roots

    from gpcbo import problems, solve

    case = problems.carrier() if name == "carrier" else getattr(roots, name)()
    with warnings.catch_warnings(action="ignore"):
        result = solve(case.residual, case.gp, rng=seed)
    jumps = sum(is_sharp(each.x) for each in result.minima)
    return result.nfev, len(result.minima) - jumps, jumps


def is_sharp(u):
    return bool(np.abs(np.diff(u, 2)).max() > SHARP * np.ptp(u))


def all_seeds(name):
    return [search(name, seed) for seed in SEEDS]


def main():
    print("| Problem | Library | Evaluations | Solutions | Roots of the grid | CPU time, ratio |")
    print("|---|---|---|---|---|---|")
    for name in "vortex", "carrier", "pellet":
        now, released = now_and_released(all_seeds, name)
        for library, measured in ("now", now), ("last release", released):
            columns = zip(*measured.value, strict=True)
            cells = " | ".join(" / ".join(f"{each:,}" for each in column) for column in columns)
            ratio = measured.seconds / released.seconds
            print(f"| {name.capitalize()} | {library} | {cells} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
