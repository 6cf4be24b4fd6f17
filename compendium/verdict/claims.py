"""What the paper says. Each row has its section, the claim, our measurement and the verdict."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from compendium.tables import interval, spread
from compendium.verdict.measures import (
    ALIKE,
    BVPS,
    PAPER_BEST_REDUCTION,
    PAPER_COSTS,
    PAPER_EVALUATIONS,
    ROUND_OFF,
    SAME_COST,
    SAME_NU,
    Metrics,
    Row,
    accuracy,
    error,
    held,
    paper_reduction,
    percent,
    reduction,
    shepherd_costs,
    solved,
)

POWER = 2.8  # standard errors: a two-sided test at 5 % then finds an effect four times in five


def algorithm(found: Metrics) -> Iterator[Row]:
    worst = max(max(found[name]["seeds"]["violation"]) for name in BVPS)
    yield (
        "3.1",
        "Every agent meets the conditions in every iteration.",
        f"The largest violation is {worst:.0e}, measured before the library removes round-off.",
        held(worst < ROUND_OFF),
    )

    kept = found["open_questions"]["regularity"]["isotropic"]
    last = "; ".join(f"{spread(each['last'], '.2f')} for ν = {nu}" for nu, each in kept.items())
    yield (
        "3.1",
        "The agents keep the regularity that ν gives them.",
        f"We [estimate ν](open_questions/regularity.png) from the last swarm, and get {last}.",
        held([abs(np.median(each["last"]) - float(nu)) < SAME_NU for nu, each in kept.items()]),
    )

    ratios = [
        each["anisotropic"]["median_error"] / each["isotropic"]["median_error"]
        for each in found["noise"].values()
    ]
    factors = " and ".join(f"{ratio:.0f}" for ratio in ratios)
    yield (
        "3.1",
        "Pointwise (anisotropic) noise converges more slowly, or too early.",
        "We give each kind of noise its best scale on [two problems](noise/errors.png). The median "
        f"error with pointwise noise is {factors} times that with isotropic noise.",
        held([ratio > ALIKE for ratio in ratios]),
    )

    initial_values = dict(found["ivp_and_energy"])
    energy = initial_values.pop("Energy")
    each_one = " ".join(
        f"The {title.lower()} one is solved in {solved(each).sum()} of {len(each['cost'])} runs, "
        f"with a maximum error of {error(each)}."
        for title, each in initial_values.items()
    )
    yield (
        "3.1",
        "The algorithm could be applied to an initial value problem. The paper does not run one.",
        f"We try [two equations](ivp_and_energy/solutions.png). {each_one}",
        held(*map(solved, initial_values.values())),
    )
    yield (
        "4.1",
        "An energy may serve as the cost. The paper does not run one.",
        f"We solve u″ + u = 0 by its energy, in H¹. The maximum error is {error(energy)}.",
        held(solved(energy)),
    )


def equations(found: Metrics) -> Iterator[Row]:
    runs = {name: found[name]["seeds"] for name in BVPS}
    for name, section, claim in [
        ("bvp_1d", "5.1.1", "It solves u″ + u = 0."),
        ("bvp_1d_pinned", "5.1.1", "With two pinned points, the answer is much the same."),
        ("poisson", "5.1.2", "It solves Poisson's equation on 30 × 30 nodes."),
        ("poisson_pinned", "5.1.2", "It also works with four points pinned off that solution."),
    ]:
        each = found[name]
        costs = f"For scale, the GP's mean costs {each['cost_of_the_mean']:.3g}."
        if each["least_cost"] > ROUND_OFF**0.5:
            costs += f" The least cost on this grid is {each['least_cost']:.5g}."
        figure = f"The [histories]({name}/convergence.png) show how cost and error fall."
        yield section, claim, f"{accuracy(runs[name])} {costs} {figure}", held(solved(runs[name]))

    nonlinear, linear = runs["nonlinear_poisson"], runs["poisson"]
    ratio = np.median(nonlinear["max_error"]) / np.median(linear["max_error"])
    yield (
        "5.1.2",
        "A nonlinear term does not make the problem harder.",
        f"{accuracy(nonlinear)} The maximum error is {ratio:.1f} times that of the linear problem.",
        held(ratio < ALIKE),
    )

    swarm, elements = found["poisson_pinned"]["cbo"], found["poisson_pinned"]["fem_p2"]
    yield (
        "5.1",
        "Pinned points are a major challenge for standard methods, which justifies the effort of "
        "the swarm.",
        "Quadratic finite elements solve the pinned Poisson problem to "
        f"{elements['max_error']:.0e} in {elements['seconds']:.2g} s. Algorithm 1 takes "
        f"{swarm['seconds']:.2g} s to reach {swarm['max_error']:.0e}. But the elements need a "
        "special formulation for the pins, whereas the swarm needs no change.",
        held(swarm["max_error"] < elements["max_error"] or swarm["seconds"] < elements["seconds"]),
    )


def shepherd(found: Metrics) -> Iterator[Row]:
    runs = found["shepherd"]
    descent = shepherd_costs(found, "gd").item()
    for method, nu in ("cbo_nu05", 0.5), ("cbo_nu25", 2.5):
        mean = shepherd_costs(found, method).mean()
        yield (
            "5.2.1",
            f"With ν = {nu}, the mean of five runs is {percent(paper_reduction(method))} below "
            "gradient descent.",
            f"Our mean cost is {mean:.0f}, and that of descent is {descent:.0f}. The reduction is "
            f"{percent(reduction(found, mean))}, or {percent(runs[method]['reduction'])} at Δt.",
            held(reduction(found, mean) >= paper_reduction(method)),
        )

    best = shepherd_costs(found, "cbo_nu05").min()
    yield (
        "5.2.1",
        f"The best run with ν = 0.5 is nearly {100 * PAPER_BEST_REDUCTION:.0f} % below it.",
        f"Our best run ends at {best:.0f}, which is {percent(reduction(found, best))} lower.",
        held(reduction(found, best) >= PAPER_BEST_REDUCTION),
    )

    swarm, gradient = runs["cbo_nu05"]["evaluations"], runs["gd"]["evaluations"]
    yield (
        "5.2.1",
        f"The swarm is far more expensive, with {PAPER_EVALUATIONS['cbo']:,} evaluations against "
        f"{PAPER_EVALUATIONS['gd']:,} for descent.",
        f"Our swarm takes {swarm:,} evaluations, and our descent only {gradient:,}. The paper does "
        "not give the constants of its Armijo rule or its stopping test, so we cannot repeat "
        "its count.",
        held(swarm / gradient >= PAPER_EVALUATIONS["cbo"] / PAPER_EVALUATIONS["gd"]),
    )
    yield _regularity(found)
    yield _global_minimum(found)


def _regularity(found: Metrics) -> Row:
    rough, smooth = (shepherd_costs(found, method) for method in PAPER_COSTS)
    paper_gain = 1 - PAPER_COSTS["cbo_nu05"] / PAPER_COSTS["cbo_nu25"]
    gain, margin = interval(smooth - rough)
    claimed = paper_gain * smooth.mean()
    seeds_needed = (POWER * np.std(smooth - rough, ddof=1) / claimed) ** 2
    return (
        "5.2.1",
        f"ν = 0.5 does slightly better than ν = 2.5, by {percent(paper_gain)}.",
        f"Seed by seed, ν = 0.5 gains {gain:+.0f} ± {margin:.0f}. The paper's gain would be "
        f"{claimed:.0f} here, and it would take about {float(f'{seeds_needed:.1g}'):.0f} seeds to "
        "show one so small.",
        held(gain > 0) if abs(gain) > margin else f"**Not seen**: {len(rough)} seeds cannot tell",
    )


def _global_minimum(found: Metrics) -> Row:
    swarms = np.hstack([shepherd_costs(found, method) for method in PAPER_COSTS])
    modal = shepherd_costs(found, "modal_nu05")
    lowest = min(swarms.min(), modal.min(), shepherd_costs(found, "gd_starts").min())
    return (
        "4.2, 5.2",
        "The method aims at the global minimum. The paper does not claim to have reached it.",
        f"The {len(swarms)} swarms [freeze](shepherd/costs.png) at costs from {swarms.min():.0f} "
        f"to {swarms.max():.0f}. With the same budget, our modal CBO reaches "
        f"{spread(list(modal), '.0f')}. The best swarm of Algorithm 1 is thus "
        f"{percent(swarms.min() / lowest - 1)} above a known cost. The default method's costs are "
        "in [its own table](shepherd_default/table.md).",
        held((swarms <= (1 + SAME_COST) * lowest).all()),
    )
