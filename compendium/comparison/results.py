"""Read the runs that the pipeline has stored. What is not there comes back empty."""

from __future__ import annotations

import itertools
import json
from pathlib import Path
from typing import Any

import numpy as np

from compendium import params
from compendium.comparison import cases, catalogue
from compendium.comparison.floors import floor
from compendium.comparison.goals import goal
from compendium.comparison.judge import Verdict
from compendium.comparison.recorder import Run, marks
from gpcbo.solvers.sampling import cbs

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "paper_figures" / "runs"

OURS = {
    "default": "gpcbo, default",
    "solve": "gpcbo, solve",
    "least_squares": "gpcbo, least_squares",
    "modal": "gpcbo, modal CBO",
    "cbo": "gpcbo, Algorithm 1",
    "cbo_tuned": "gpcbo, Algorithm 1, tuned",
    "cbs": "gpcbo, CBS",
}
SOLVERS = OURS | {
    "cbxpy": "CBXpy",
    "pycma_nodal": "pycma, nodal",
    "pycma_gp": "pycma, GP coordinates",
    "differential_evolution": "differential evolution",
    "lbfgs": "L-BFGS, many starts",
    "slsqp": "SLSQP",
    "scipy_least_squares": "SciPy's least_squares",
    "solve_bvp": "solve_bvp",
    "bobyqa": "Py-BOBYQA",
    "dfo_ls": "DFO-LS",
    "pycma": "pycma",
}
PROBLEMS = {
    "bvp_1d": "1-D example",
    "poisson": "Poisson",
    "stirred_tank": "Stirred tank",
    "lin_stadtherr": "Lin–Stadtherr",
    "catenoid": "Catenoid",
    "shepherd": "Shepherd",
    "non_smooth": "1-D example in L¹",
    "edge": "A minimum on the edge of failure",
    "small_flock": "Shepherd with 16 sheep",
    "goddard": "Goddard",
    "jennings": "Jennings",
    "shuttle": "Shuttle",
    "glider": "Glider",
    "denbigh": "Denbigh",
    "f8": "F-8",
    "crane": "Crane",
    "robot_arm": "Robot arm",
    "lee_ramirez": "Lee–Ramirez",
    "geodesic": "Geodesic",
    "mathieu": "Mathieu",
    "nernst_planck": "Nernst–Planck",
    "hiemenz": "Hiemenz",
    "carrier": "Carrier",
    "lorenz": "Lorenz",
    "orr_sommerfeld": "Orr–Sommerfeld",
    "bratu_fold": "Bratu beyond its fold",
    "gate": "Gate",
    "gate_shots": "Gate, 1000 shots",
    "track_mult": "Tracking, 1 % noise",
    "track_add": "Tracking, noise 0.1",
    "track_round": "Tracking, state of four digits",
    "minimax": "Minimax",
    "resid_round": "Residuals of four digits",
    "resid_noise": "Residuals with noise 1e-3",
    "resid_bvp_1d": "Residuals of the 1-D example",
    "resid_poisson": "Residuals of Poisson",
}
# The problems that have an answer. Within a panel, all solvers see the same of a problem.
PANELS = {
    "Traps or many unknowns": catalogue.COMPARED,
    "Optimal control": cases.KINDS["control"],
    "Equations": cases.ROOTS,
    "Black boxes": cases.KINDS["black_boxes"],
    "Least squares": cases.KINDS["residuals"],
}
Runs = dict[str, dict[str, list[Run]]]  # by problem, then by solver: one run a seed
Verdicts = dict[str, dict[str, list[Verdict]]]  # likewise


def stored(name: str) -> Any:
    """One file, such as ``"ours/targets"``, or None."""
    path = FOLDER / f"{name}.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else None


def shepherd() -> dict[str, list[Run]]:
    """The default method's runs for the seeds in params.yaml, under ``"default"`` and ``"jac"``."""
    seeds = params.load("protocol", path=ROOT / "params.yaml")["seeds"] if FOLDER.exists() else []
    return {
        kind: [run for seed in seeds if (run := stored(f"ours/shepherd_{kind}_{seed}"))]
        for kind in ("default", "jac")
    }


def tuned_shepherd() -> list[Run]:
    """The paper's experiment with the comparison's GP, whose ν is 2.5. It has no ``seconds``."""
    runs = []
    for path in sorted((FOLDER.parent / "shepherd" / "runs").glob("nu2.5_seed*.npz")):
        with np.load(path) as run:
            counts, best = run["nfev"], run["best"]
        rows = np.unique(np.searchsorted(counts, marks(counts[-1]), side="right").clip(1) - 1)
        runs.append({"evaluations": counts[rows].tolist(), "best": best[rows].tolist()})
    return runs


def comparison(shepherd_budget: int) -> Runs:
    """The runs on the first six problems. Our longer ones on the shepherd are cut short."""
    ours = {solver: stored(f"ours/{solver}") or {} for solver in OURS}
    ours["default"]["shepherd"] = [cut(run, shepherd_budget) for run in shepherd()["default"]]
    ours["cbo_tuned"]["shepherd"] = [cut(run, shepherd_budget) for run in tuned_shepherd()]
    found = {
        name: {
            solver: runs
            for solver in SOLVERS
            if (runs := ours.get(solver, {}).get(name) or stored(f"peers/{name}_{solver}"))
        }
        for name in catalogue.COMPARED
    }
    return {name: runs for name, runs in found.items() if runs}


def verdicts(runs: Runs, goals: dict[str, float]) -> Verdicts:
    """Those of the first six problems' ``runs``, and the stored ones of all the others.

    The first six have no noise or constraints, so their best cost on record is the true one.
    ``least_squares`` is left out there: it meets its own rivals on the same problems' residuals.
    """

    def judged(run: Run, goal: float) -> Verdict:
        prices = {axis: needed(run, axis, goal) for axis in ("evaluations", "seconds")}
        claim = {key: run.get(key) for key in ("claimed", "false")}
        value, spent = run["best"][-1], run["evaluations"][-1]
        return {"value": value, "solved": value <= goal, **prices, "spent": spent, **claim}

    found: Verdicts = {name: {} for name in PROBLEMS}
    for name, solvers in runs.items():
        for solver in (each for each in solvers if each != "least_squares"):
            found[name][solver] = [judged(run, goals[name]) for run in solvers[solver]]
    for side, kind in itertools.product(("ours", "peers"), cases.KINDS):
        for name, solvers in (stored(f"cases/{side}_{kind}") or {}).items():
            found[name] |= solvers
    return {name: solvers for name, solvers in found.items() if solvers}


def floors(found: Verdicts) -> dict[tuple[str, str], float]:
    """By problem and solver, the least cost in its modes, wherever that rules out solving it.

    Only a convex cost has a floor that can be computed.
    """
    tuned, least = params.load("peers", path=ROOT / "params.yaml"), {}
    for name, solvers in found.items():
        if name in ("bvp_1d", "poisson"):
            aim = goal(problem := catalogue.build(name))
            own = {**tuned[name], "cbs": {"modes": cbs.CBS.agents // cbs.AGENTS_A_MODE}}
        elif name in cases.BOXES and (case := cases.build(name)).convex:
            problem, aim, own = case.true, case.goal, {}
        else:
            continue
        for solver, seeds in solvers.items():
            modes = own.get(solver, seeds[0]).get("modes")
            if isinstance(modes, int) and not any(each["solved"] for each in seeds):
                least[name, solver] = floor(problem, modes), aim
    return {key: value for key, (value, aim) in least.items() if value > aim}


def cut(run: Run, budget: float, axis: str = "evaluations") -> Run:
    """The part of a run within a budget, and its first record in any case."""
    count = max(np.searchsorted(run[axis], budget, side="right"), 1)
    return run | {key: run[key][:count] for key in ("evaluations", "seconds", "best") if key in run}


def best_at(run: Run, axis: str, at: Any) -> np.ndarray:
    """The best cost on record by so many ``"evaluations"`` or ``"seconds"``, or inf."""
    return np.array([np.inf, *run["best"]])[np.searchsorted(run[axis], at, side="right")]


def needed(run: Run, axis: str, goal: float) -> float:
    """The evaluations or seconds at the first record of ``goal`` or less; inf if there is none."""
    if axis not in run:
        return np.inf
    pairs = zip(run[axis], run["best"], strict=True)
    return next((spent for spent, best in pairs if best <= goal), np.inf)
