"""Tune the peers by the plans in tuning.yaml, and print the best settings for params.yaml.

Trials go into tuning.csv, and one that is there already is not run again: delete the file
after changing a problem, a peer, or a pilot's seeds or budget.
"""

from __future__ import annotations

import csv
import itertools
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from compendium import params
from compendium.comparison import catalogue
from compendium.comparison.peers import run_peer
from compendium.comparison.recorder import Spent

PLANS = Path(__file__).with_name("tuning.yaml")
TRIALS = PLANS.with_suffix(".csv")


def pilot_run(name: str, peer: str, budget: int, seed: int, settings: dict) -> tuple[float, int]:
    """The final cost, and the evaluations that reached it.

    A run ends within 1e-3, relative, of a known minimum. All such runs tie, so that speed decides.
    """
    problem, least = catalogue.build(name), np.inf
    floor = -np.inf if problem.minimum is None else problem.minimum + 1e-3 * abs(problem.minimum)

    def cost(u: np.ndarray) -> np.ndarray:
        nonlocal least
        if least <= floor:
            raise Spent
        costs = problem.cost(u)
        least = min(least, costs.min())
        return costs

    adjoint = catalogue.adjoint(name)
    run = run_peer(peer, replace(problem, cost=cost), budget, seed, adjoint=adjoint, **settings)
    best = np.maximum(run["best"], floor)
    return best[-1], run["evaluations"][best.argmin()]


def trial(name: str, peer: str, settings: dict[str, Any], pilot: dict[str, Any]) -> list[float]:
    """The mean cost and evaluations of the pilot runs. Less is better, in that order."""
    key = [name, peer, json.dumps(settings, sort_keys=True)]
    with TRIALS.open("a+", encoding="utf-8", newline="") as file:
        file.seek(0)
        rows, writer = list(csv.reader(file)), csv.writer(file, lineterminator="\n")
        for row in rows:
            if row[:3] == key:
                return [float(value) for value in row[3:]]
        if not rows:
            writer.writerow(["problem", "peer", "settings", "cost", "evaluations"])
        runs = [pilot_run(name, peer, pilot["budget"], seed, settings) for seed in pilot["seeds"]]
        score = [float(f"{value:.6g}") for value in np.mean(runs, axis=0)]
        writer.writerow([*key, *score])
    return score


def tune(name: str, peer: str, pilot: dict[str, Any]) -> dict[str, Any]:
    """Search one grid after another, each around the best settings so far."""
    best: dict[str, Any] = {}
    for grid in pilot["plans"][peer]:
        tried = [
            best | dict(zip(grid, row, strict=True)) for row in itertools.product(*grid.values())
        ]
        best = min([best] * bool(best) + tried, key=lambda each: trial(name, peer, each, pilot))
    return best


if __name__ == "__main__":
    for name, pilot in params.parse(PLANS.read_text(encoding="utf-8"), PLANS.name).items():
        print(f"{name}:")
        for peer in pilot["plans"]:
            print(f"  {peer}: {json.dumps(tune(name, peer, pilot))}", flush=True)
