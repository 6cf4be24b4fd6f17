"""What the paper does not claim: its open questions, and our own."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from compendium.tables import interval, spread
from compendium.verdict.measures import (
    BVPS,
    SAME_RUN,
    Metrics,
    Row,
    accuracy,
    endings,
    frozen,
    held,
    shepherd_costs,
    solved,
)


def ours(found: Metrics) -> Iterator[Row]:
    """Each row has the question, our measurement and the answer."""
    line, square, herd = found["bvp_1d"], found["poisson"], found["shepherd"]
    gaps = [each["equivalence"] for each in (line, square, herd)]
    yield (
        "Are our runs the paper's Algorithm 1, which has one variance for the start and the noise?",
        "We use two scales, which amount to one variance with [another λ and τ]"
        "(#our-settings-in-the-papers-terms). We run both forms with the same seed. They differ by "
        "{gap:.0e} after {iterations} iterations in 1-D, ".format(**gaps[0])
        + "by {gap:.0e} after {iterations} on Poisson, ".format(**gaps[1])
        + "and by {gap:.0e} after {iterations} on the shepherd.".format(**gaps[2]),
        held([each["gap"] < SAME_RUN for each in gaps]),
    )

    in_h2 = line["variants"]["h2"], square["variants"]["h2"]
    yield (
        "The noise is scaled by the norm of the solution space. We use L². Does H² work too?",
        f"We rescale the noise [for H²](bvp_1d/norms.png). In 1-D: {accuracy(in_h2[0])} "
        f"On Poisson: {accuracy(in_h2[1])}",
        held(*map(solved, in_h2)),
    )

    shares = [100 * np.array(each["seeds"]["share_just_best"]) for each in (line, square)]
    yield (
        "The paper asks only for a large α. At the α that we tuned, is the consensus still a mean "
        "of several agents?",
        "The consensus is just the best agent when the [effective sample size]"
        f"(bvp_1d/convergence.png) is below 1.5. That is so in {spread(shares[0], '.0f')} % of the "
        f"1-D iterations before the swarm freezes, and in {spread(shares[1], '.0f')} % of "
        "Poisson's.",
        "**Mostly not**" if np.median(shares[0]) > 50 else "**Mostly**",
    )

    stopped = frozen(found)
    modal = np.median(line["modal"]["cost"])
    yield (
        "Does a flat end of the cost curve mean that the swarm has found the least cost?",
        f"Of the {len(stopped)} swarms on the {len(BVPS)} boundary value problems, {sum(stopped)} "
        f"freeze above the least cost. In 1-D, {endings(line['seeds'])} at a cost of "
        f"{spread(line['seeds']['cost'])}, where modal CBO reaches {modal:.0e}. On Poisson, "
        f"{endings(square['seeds'])}.",
        held(not any(stopped)),
    )

    many, rough = shepherd_costs(found, "gd_starts"), shepherd_costs(found, "cbo_nu05")
    gain, margin = interval(many - rough)
    yield (
        "On the shepherd, do the swarm's many evaluations buy what gradients cannot?",
        "We start the same descent from each agent of the first swarm. Its mean cost is "
        f"{many.mean():.0f} ({many.min():.0f} to {many.max():.0f}) after "
        f"{herd['gd_starts']['evaluations']:,} calls of the adjoint. The swarm's is "
        f"{rough.mean():.0f} after {herd['cbo_nu05']['evaluations']:,} evaluations. Seed by seed, "
        f"the swarm gains {gain:+.0f} ± {margin:.0f}.",
        held(gain > 0) if abs(gain) > margin else "**Not seen**",
    )


def limits(found: Metrics) -> Iterator[Row]:
    """The rates at which swarms converge, for each α."""
    asked = {  # the question, what is measured, and the sign of a rate at which that shrinks
        "time step": ("τ → 0 at a fixed horizon", "swarms for τ and τ/2 with the same noise", 1),
        "agents": ("N → ∞", "consensus points of two independent swarms", -1),
        "mesh": ("Mesh width h → 0", "swarms for h and h/2 with the same noise", 1),
    }
    for key, (question, between, sign) in asked.items():
        for alpha, fit in found["open_questions"]["rates"][key].items():
            rate = f"{fit['rate']:.2f} ± {fit['margin']:.2f}"
            seeds = f"{fit['least']:.2f} to {fit['most']:.2f}"
            shrinks = "**Yes**" if sign * fit["rate"] > fit["margin"] else "**Not seen**"
            if not fit["power_law"]:
                rate, shrinks = "no power law", f"{shrinks}, but unevenly"
            link = f"[{question}](open_questions/{key.replace(' ', '_')}.png)"
            yield link, between, alpha, rate, seeds, shrinks


def by_mesh(found: Metrics) -> str:
    """What a finer mesh does to a long run."""
    long = found["open_questions"]["long_runs"]
    costs = ", ".join(
        f"{np.median(costs):.2g} on {nodes}"
        for nodes, costs in zip(long["nodes"], long["costs"], strict=True)
    )
    return f"After {long['iterations']} iterations, the median cost is {costs} nodes."
