"""One long run on the shepherd, as a pipeline stage that resumes if it is interrupted.

It is a run of Algorithm 1 or, with --method, of another method, which has a file of its own name.
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from compendium import params
from compendium.checkpoints import resumable
from compendium.dependencies.closure import Project
from compendium.paper import resume, terms
from compendium.paper.history import evaluations
from compendium.paper.variant import PAPER, Variant
from compendium.shepherd_refined import refined
from gpcbo import CBO, GP
from gpcbo.problems import Shepherd

# u, nit, the histories nfev, best and spread, those of `refined`, and what was asked for
Run = dict[str, np.ndarray]
SETTINGS = {  # the keys of shepherd.cbo in params.yaml, and their types
    "iterations": 1,
    "agents": 1,
    "alpha": 1.0,
    "lam": 1.0,
    "tau": 1.0,
    "length_scale": 1.0,
    "start_scale": 1.0,
    "noise_ratio": 1.0,
}
NO_VARIANT = Variant(PAPER)


def tuned(settings: dict[str, Any], gp: GP) -> CBO:
    """Algorithm 1 with the settings of shepherd.cbo."""
    options = {key: settings[key] for key in ("agents", "alpha", "lam", "tau", "start_scale")}
    return terms.with_noise_ratio(CBO(**options), gp, settings["noise_ratio"])


def solve(
    nu: float,
    seed: int,
    settings: dict[str, Any],
    checkpoint: Path | None = None,
    variant: Variant = NO_VARIANT,
) -> Run:
    """Run Algorithm 1, or the variant with its budget. The answer ``u`` is the last consensus."""
    if missing := [key for key in SETTINGS if key not in settings]:
        raise ValueError(f"shepherd.cbo lacks {', '.join(missing)}. Give every one of its keys.")
    problem = Shepherd()
    gp = problem.gp(nu=nu, length_scale=settings["length_scale"])
    algorithm_1 = tuned(settings, gp)
    method = variant.made(algorithm_1) if variant else algorithm_1
    budget = evaluations(settings["agents"], settings["iterations"])
    run = resume.run(method, problem.cost, gp, seed, budget, checkpoint)
    return {
        "u": run["u"],
        "nit": np.array(len(run["nfev"]) - 1),
        "nfev": run["nfev"].astype(np.int64),
        "best": run["best"].astype(np.float32),
        "spread": run["spread"].astype(np.float32),
        **refined(problem, run["answers"], run["answers_nfev"]),
        "asked": np.array(_asked(nu, seed, settings, variant)),
    }


def stage(
    nu: float, seed: int, settings: dict[str, Any], folder: Path, variant: Variant = NO_VARIANT
) -> None:
    """Store a run in ``folder``."""
    path = _path(folder, nu, seed, variant)
    with resumable(path.stem, [settings, variant.source], __file__) as keep:
        run: dict[str, Any] = solve(nu, seed, settings, keep / "run.npz", variant)
        folder.mkdir(parents=True, exist_ok=True)
        np.savez_compressed(path, **run)


def stored(
    nu: float,
    seed: int,
    settings: dict[str, Any],
    folder: str | Path,
    variant: Variant = NO_VARIANT,
) -> Run:
    """The run that ``stage`` stored, provided that it was made with these settings."""
    path = _path(Path(folder), nu, seed, variant)
    with np.load(path) as archive:
        run = dict(archive)
    if run["asked"] == _asked(nu, seed, settings, variant):
        return run
    if variant:
        raise ValueError(
            f"{path} was made with other settings, or other code of the variant. Delete it, or "
            "make it again."
        )
    raise ValueError(
        f"{path} was made with other settings, {run['asked']}. Run `dvc repro shepherd`."
    )


def of_variant(
    variant: Variant,
    nus: Sequence[float],
    seeds: Sequence[int],
    settings: dict[str, Any],
    folder: str | Path,
) -> list[list[Run]]:
    """A variant's runs, by ν and seed. Those that ``folder`` lacks are made now, and resume."""
    with resumable(f"{variant.name}_runs", [settings, variant.source], __file__) as keep:

        def one(nu: float, seed: int) -> Run:
            if variant.source is None:  # nothing tells whether an object is the same as last time
                return solve(nu, seed, settings, None, variant)
            if _path(Path(folder), nu, seed, variant).exists():
                return stored(nu, seed, settings, folder, variant)
            return solve(nu, seed, settings, _path(keep, nu, seed, variant), variant)

        return [[one(nu, seed) for seed in seeds] for nu in nus]


def _path(folder: Path, nu: float, seed: int, variant: Variant) -> Path:
    prefix = f"variant_{variant.name}_" if variant else ""
    return folder / f"{prefix}nu{nu:g}_seed{seed}.npz"


def _asked(nu: float, seed: int, settings: dict[str, Any], variant: Variant) -> str:
    asked = {"nu": nu, "seed": seed, **settings}
    if variant:  # DVC may not know of this file, so the hashes of the variant's code go with it
        asked["method"] = [variant.name, *sorted(Project().code([], variant.source).values())]
    return json.dumps(asked, sort_keys=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m compendium.shepherd_runs", description=__doc__)
    parser.add_argument("nu", type=float)
    parser.add_argument("seed", type=int)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", default=PAPER, help="path/to/file.py:name or module:name")
    args = parser.parse_args()
    try:
        given = params.load("shepherd.cbo", SETTINGS, complete=True)
        stage(args.nu, args.seed, given, args.folder, Variant(args.method))
    except ValueError as error:
        parser.error(str(error))
