"""Gradient descent from every agent of Algorithm 1's first swarm, as a pipeline stage."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from compendium import params
from compendium.shepherd_refined import refined
from gpcbo.problems import Shepherd
from gpcbo.references.descent import gradient_descent

# The keys of shepherd_descent in params.yaml, and their types.
SETTINGS = {"nu": 1.0, "length_scale": 1.0, "start_scale": 1.0, "starts": 1, "iterations": 1}


def first_swarm(problem: Shepherd, seed: int, settings: dict[str, Any]) -> np.ndarray:
    """The controls from which Algorithm 1 starts with this seed."""
    gp = problem.gp(nu=settings["nu"], length_scale=settings["length_scale"])
    return settings["start_scale"] * gp.noise(settings["starts"], rng=seed)


def solve(problem: Shepherd, seed: int, settings: dict[str, Any]) -> dict[str, Any]:
    """The best control ``u``, each start's final cost in ``ends``, and ``best`` by ``nfev``.

    After each descent the answer is the best control so far, by its cost at Δt.
    """
    descents = [
        gradient_descent(
            problem.cost_and_gradient, start, weight=problem.dt, max_iter=settings["iterations"]
        )
        for start in first_swarm(problem, seed, settings)
    ]
    ends = np.array([each.fun for each in descents])
    nfev = np.cumsum([each.nfev for each in descents])
    answers = np.array([descents[ends[: count + 1].argmin()].x for count in range(len(ends))])
    return {
        "u": answers[-1],
        "ends": ends,
        "nfev": nfev,
        "best": np.minimum.accumulate(ends),
        **refined(problem, answers, nfev),
        "asked": np.array(json.dumps({"seed": seed, **settings}, sort_keys=True)),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("output", type=Path)
    args = parser.parse_args()
    try:
        run = solve(Shepherd(), args.seed, params.load("shepherd_descent", SETTINGS, complete=True))
    except ValueError as error:
        parser.error(str(error))
    args.output.parent.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(args.output, **run)
