"""The thresholds of the verdict, and the figures that several of its rows quote."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from compendium.tables import spread

Row = tuple[str, ...]
Metrics = dict[str, Any]  # by experiment

BVPS = ("bvp_1d", "bvp_1d_pinned", "poisson", "poisson_pinned", "nonlinear_poisson")
SOLVED = 1e-2  # a maximum error that a plot of these solutions, which are of size 1, does not show
ROUND_OFF = 1e-10
SAME_RUN = 1e-5  # between two swarms: round-off, with that of the shepherd's float32 forces
ALIKE = 2.0  # errors within this factor are as close as two seeds' are
SAME_NU = 0.25  # a quarter of the distance between the values of ν that are tried
SAME_COST = 0.01  # a run within this share of the lowest known cost has found that minimum

# The paper's figures for the shepherd, from its section 5.2.1.
PAPER_DESCENT = 3890.36
PAPER_COSTS = {"cbo_nu05": 2821.19, "cbo_nu25": 2840.94}
PAPER_BEST_REDUCTION = 0.30  # "nearly"
PAPER_EVALUATIONS = {"gd": 2887, "cbo": 300_000}


def held(*outcomes: Any) -> str:
    """The verdict on a claim that was tried on several seeds or problems."""
    tried = np.hstack(outcomes)
    return "**Yes**" if tried.all() else "**In part**" if tried.any() else "**No**"


def solved(runs: Metrics) -> np.ndarray:
    return np.array(runs["max_error"], dtype=float) <= SOLVED


def error(runs: Metrics) -> str:
    return spread(runs["max_error"], ".0e")


def accuracy(runs: Metrics) -> str:
    return (
        f"The maximum error is {error(runs)}, the H² error is {spread(runs['h2_error'])}, and the "
        f"cost is {spread(runs['cost'], '.3g')}."
    )


def endings(runs: Metrics) -> str:
    """Such as "5 of 5 swarms are frozen"."""
    counts: Counter[str] = Counter(runs["ending"])
    total = len(runs["ending"])
    return ", and ".join(f"{n} of {total} swarms are {ending}" for ending, n in counts.items())


def frozen(found: Metrics) -> list[bool]:
    """For each run on a boundary value problem, whether its swarm froze before the end."""
    return [ending == "frozen" for name in BVPS for ending in found[name]["seeds"]["ending"]]


def shepherd_costs(found: Metrics, method: str) -> np.ndarray:
    """Those of a method's runs, at a quarter of the time step."""
    return np.array(found["shepherd"][method]["costs_refined"])


def reduction(found: Metrics, cost: float) -> float:
    """By what share a cost of the shepherd lies below that of gradient descent from rest."""
    return 1 - cost / shepherd_costs(found, "gd").item()


def paper_reduction(method: str) -> float:
    return 1 - PAPER_COSTS[method] / PAPER_DESCENT


def percent(share: float) -> str:
    return f"{100 * share:.1f} %"
