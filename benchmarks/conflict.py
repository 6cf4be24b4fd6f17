"""How often the warning of a conflict is false, and how often it is heard and its advice cures.

Each seed draws another truth from the true prior, and other readings of it. Run with
``PYTHONPATH=tests python benchmarks/conflict.py [seeds]``.
"""

import sys
from dataclasses import replace

from cases.conflicts import Readings, advised, advised_noise

from gpcbo import Matern

LOCAL = {"without": "restarts", "max_evals": 20_000}
FAIR = {
    "15 readings": Readings(),
    "1 reading": Readings(count=1),
    "300 readings": Readings(count=300),
    "Noise of 1e-4": Readings(sigma=1e-4),
    "Noise of 3": Readings(sigma=3),
    "Exponential model": Readings(model="exponential"),
    "Exponential model, 3 readings, noise 0.3": Readings(model="exponential", count=3, sigma=0.3),
    "Saturating model, 100 readings": Readings(model="saturating", count=100),
    "Two components and a parameter": Readings(components=2, bias=0.5),
    "A bound at the mean": Readings(positive=True, sigma=0.2),
    "Matérn ½ on 80 nodes": Readings(kernel=Matern(0.5, 0.3), nodes=80, count=60, sigma=0.1),
}
UNFAIR = {
    "Too narrow by 10": {"kernel": Matern(2.5, 0.3, 1e-2)},
    "Too narrow by 1e5": {"kernel": Matern(2.5, 0.3, 1e-10)},
    "Too smooth by 10": {"kernel": Matern(2.5, 3.0)},
    "Mean off by 8 deviations": {"mean": 8.0},
    "Noise understated by 10": {"stated": 0.1},
}


def false_alarms(problem, solver, seeds, **options):
    runs = (replace(problem, seed=seed).solve(solver, rng=seed, **options) for seed in range(seeds))
    return f"{sum(bool(warning) for _, warning in runs)} of {seeds}"


def cures(problem, solver, seeds, given):
    """How many runs warn, name the right cause, and are silent once the advice is followed."""
    warned = named = cured = 0
    for seed in range(seeds):
        drawn = replace(problem, seed=seed)
        _, warning = drawn.solve(solver, rng=seed, **given, **LOCAL)
        if not warning:
            continue
        followed = dict(given)
        if "length_scale" in warning:
            followed["kernel"] = advised(warning, problem.kernel)
        if "noise seems" in warning:
            followed["stated"] = given.get("stated", 1) * advised_noise(warning)
        warned += 1
        named += ("noise seems" in warning) == ("stated" in given)
        cured += not drawn.solve(solver, rng=seed, **followed, **LOCAL)[1]
    return f"{warned}, {named}, {cured}"


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def main(seeds=20):
    row("Fair prior", "`least_squares`", "`minimize`, offset 1e6", '`"cbo"`', "`posterior`")
    row(*["---"] * 5)
    for name, problem in FAIR.items():
        row(
            name,
            false_alarms(problem, "least_squares", 2 * seeds, **LOCAL),
            false_alarms(problem, "minimize", seeds, offset=1e6, **LOCAL),
            false_alarms(problem, "minimize", seeds, method="cbo", max_iter=100),
            false_alarms(problem, "posterior", seeds // 10, max_evals=40_000),
        )
    print(f"\nOf {seeds} runs: warned, named the right cause, cured.\n")
    columns = [(m, s) for m in ("linear", "exponential") for s in ("least_squares", "minimize")]
    row("Conflict", *(f"`{solver}`, {model}" for model, solver in columns))
    row(*["---"] * 5)
    for name, given in UNFAIR.items():
        row(name, *(cures(Readings(count=40, model=m), s, seeds, given) for m, s in columns))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
