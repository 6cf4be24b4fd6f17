"""The text of verdict.md, around the tables of the other modules."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from compendium.tables import markdown
from compendium.verdict import claims, questions, settings
from compendium.verdict.measures import (
    BVPS,
    SOLVED,
    Metrics,
    Row,
    frozen,
    paper_reduction,
    percent,
    reduction,
    shepherd_costs,
    solved,
)

EXPERIMENTS = (*BVPS, "noise", "shepherd", "ivp_and_energy", "open_questions")
CLAIM = "Section", "The paper says", "We measure", "Held?"
QUESTION = "We ask", "We measure", "Answer"
LIMIT = "Limit", "Distance between", "α", "Exponent", "Over the seeds", "Shrinks?"
SETTING = "Experiment", "λ", "τ", "σ", "λ₀", "τ₀", "s", "n"

PAGE = """\
# What held of the paper

{findings}

## How we judge

This page goes through Khatab and Totzeck's paper,
[arXiv:2603.15337](https://arxiv.org/abs/2603.15337), claim by claim and in our words. `python -m
compendium.verdict` generates it from the stored runs.

The paper gives ν, ℓ, Poisson's grid, and the size of the shepherd's swarm with its iterations. It
does not give α, λ, τ, the variance or the shepherd's constants. It cites its code on Zenodo, which
we have not seen, and which may well hold them. So a "no" means only that the claim did not hold on
[our instances](../docs/method.md) with [our settings](#our-settings-in-the-papers-terms).

A figure is the median over the seeds, with their range in brackets. A ± gives a 95 % confidence
interval. A run has solved its problem if its maximum error is at most {solved:g}.

## The algorithm

{algorithm}

## Differential equations

{equations}

## The shepherd

The paper's own instance cannot be rebuilt without its constants, so we compare reductions and not
costs. We chose [our instance](../docs/shepherd.md#the-instance) because descent from rest is
trapped on it, and that favours the swarm. Fast controls exploit the time step Δt. Costs are
therefore taken at Δt/4, unless marked.

{shepherd}

## Our own questions

The paper claims none of the following, so these answers are no verdict on it.

{ours}

## The open questions

Section 6 of the paper asks what happens as τ → 0 and as N → ∞. The question about the mesh is ours.
We measure the exponents on the 1-D problem over a finite range, so they prove no limit.

{limits}

{by_mesh}

## Our settings in the paper's terms

We scale the start by s and the noise by n, where the paper has one variance σ². A step depends only
on λτ and on √τ times the size of the noise. So each of our runs is the paper's Algorithm 1 with σ =
s, τ = τ₀ (n/s)² and λ = λ₀τ₀/τ, where λ₀ and τ₀ are our own drift and step. The two forms differ by
round-off, which a long run can amplify until they part as two seeds would.

{settings}

The values of λ, τ and σ must suit each other, so that the noise is near its
[neutral size](../docs/method.md#the-noise-scale). The paper does not discuss this. The runs below
change σ and keep λ₀ and τ₀, unless marked.

{mismatched}
"""


def verdict(root: Path) -> str:
    """The page, from the metrics under ``root``."""
    found = {
        name: json.loads((root / name / "metrics.json").read_text(encoding="utf-8"))
        for name in EXPERIMENTS
    }
    return PAGE.format(
        findings="\n".join(f"{i}. {line}" for i, line in enumerate(findings(found), 1)),
        solved=SOLVED,
        algorithm=_table(CLAIM, claims.algorithm(found)),
        equations=_table(CLAIM, claims.equations(found)),
        shepherd=_table(CLAIM, claims.shepherd(found)),
        ours=_table(QUESTION, questions.ours(found)),
        limits=_table(LIMIT, questions.limits(found)),
        by_mesh=questions.by_mesh(found),
        settings=_table(SETTING, settings.translated(found)),
        mismatched=_table(("Run", "What happens"), settings.mismatched(found)),
    )


def findings(found: Metrics) -> list[str]:
    """The five lines that open the page."""
    runs = [found[name]["seeds"] for name in BVPS]
    good = np.hstack([solved(each) for each in runs])
    errors = [np.median(each["max_error"]) for each in runs]
    violation = max(max(each["violation"]) for each in runs)
    swarm = shepherd_costs(found, "cbo_nu05").mean()
    descents = shepherd_costs(found, "gd_starts").mean()
    modal = shepherd_costs(found, "modal_nu05").mean()
    pinned = found["poisson_pinned"]
    faster = pinned["cbo"]["seconds"] / pinned["fem_p2"]["seconds"]
    return [
        f"Algorithm 1 solves the paper's boundary value problems in {good.sum()} of {len(good)} "
        f"runs, with errors from {min(errors):.0e} to {max(errors):.0e}.",
        f"Every agent meets the boundary values and the pinned points, to {violation:.0e}.",
        f"On our shepherd it ends {percent(reduction(found, swarm))} below gradient descent, where "
        f"the paper reports {percent(paper_reduction('cbo_nu05'))} on its own.",
        f"It needs tuning, and can freeze short of the minimum, as {sum(frozen(found))} of those "
        f"{len(good)} swarms do. Its mean cost on the shepherd is {swarm:.0f}, against "
        f"{descents:.0f} for descent from many starts and {modal:.0f} for our modal CBO.",
        f"Finite elements solve the pinned Poisson problem {float(f'{faster:.1g}'):.0f} times as "
        "fast as the swarm does.",
    ]


def _table(header: Row, rows: Iterable[Row]) -> str:
    return markdown(header, rows, pad=False)
