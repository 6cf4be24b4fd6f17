"""Tables and stored files for runs of Algorithm 1, of modal CBO and of a variant."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from time import process_time
from typing import Any

import numpy as np
from IPython.display import Markdown

from compendium.notebook import table
from compendium.paper.figures import MODAL, Beside, Compared
from compendium.paper.record import Record
from compendium.paper.reference import Reference
from compendium.store import Store
from compendium.tables import spread
from gpcbo.references.fem import Solution

JUST_THE_BEST = 1.5  # fewer effective agents than this: the best has over four fifths of the weight
BROKEN = 1e-8  # a violation of the conditions that round-off does not explain
COLUMNS = {"cost": "Cost", "max_error": "Maximum error", "h2_error": "H² error"}
Runs = Mapping[int, Record]  # by seed


def measure(run: Record) -> dict[str, Any]:
    """A run's figures of merit."""
    history, frozen = run.history, run.frozen
    effective = history["effective_agents"][:frozen]
    has_weights = np.isfinite(effective).any()
    return {
        "max_error": run.error,
        "seconds": round(run.seconds, 2),
        "l2_error": history["l2_error"][-1],
        "h2_error": history["h2_error"][-1],
        "cost": run.cost,
        "evaluations": run.evaluations,
        "violation": run.violation,
        "ending": run.ending,
        "frozen_from": None if frozen is None else history["iteration"][frozen],
        "share_just_best": np.mean(effective < JUST_THE_BEST) if has_weights else None,
    }


def by_seed(runs: Sequence[Record]) -> dict[str, list[Any]]:
    """Each figure of merit, as a list with an entry for each run."""
    measured = [measure(run) for run in runs]
    return {key: [each[key] for each in measured] for key in measured[0]}


def by_elements(run: Record, solve: Callable[..., Solution]) -> dict[str, Any]:
    """The errors and times of ``solve`` on a mesh whose vertices are the run's nodes."""
    grid, found = run.problem.gp.domain, {}
    for degree in (1, 2):
        start = process_time()
        solution = solve(grid.shape[0], degree)
        seconds = process_time() - start
        error = np.abs(solution(grid.points) - run.reference.ravel()).max()
        found[f"fem_p{degree}"] = {"max_error": error, "seconds": round(seconds, 4)}
    return found


def gather(runs: Runs, reference: Reference, beside: Beside | None = None) -> dict[str, Any]:
    """An experiment's metrics. ``cbo`` has the first seed's, and ``beside`` a variant's."""
    first, *_ = runs.values()
    metrics = {
        "cbo": measure(first),
        "seeds": _with_seeds(runs),
        "reference": reference.name,
        "least_cost": reference.least,
        "cost_of_the_mean": first.problem.cost(first.problem.gp.mean[None])[0],
        **(by_elements(first, reference.elements) if reference.elements else {}),
    }
    if beside:
        metrics["beside"] = {title: _with_seeds(own) for title, own in beside.items()}
    return metrics


def by_run(metrics: Mapping[str, Any]) -> Markdown:
    """The table of what `gather` gives: a row for each run, and one for each finite element."""
    rows = [["The GP's mean", f"{metrics['cost_of_the_mean']:.4g}", "", "", "", ""]]
    for title, own in {"Algorithm 1": metrics["seeds"], **metrics.get("beside", {})}.items():
        for number, seed in enumerate(own["seed"]):
            run = {key: values[number] for key, values in own.items()}
            errors = (_error(run[key]) for key in ("max_error", "h2_error"))
            cells = [f"{run['cost']:.4g}", *errors, run["seconds"], _fate(run)]
            rows.append([f"{title}, seed {seed}", *cells])
    for key, kind in {"fem_p1": "Linear", "fem_p2": "Quadratic"}.items():
        if run := metrics.get(key, {}):
            cells = ["", _error(run["max_error"]), "", run["seconds"], ""]
            rows.append([f"{kind} finite elements", *cells])
    if np.isfinite(metrics["least_cost"]):
        rows.append(["The least cost on this grid", f"{metrics['least_cost']:.5g}", "", "", "", ""])
    return table(["", *COLUMNS.values(), "CPU seconds", "The swarm at the end"], rows)


def save(
    store: Store,
    metrics: dict[str, Any],
    runs: Runs,
    beside: Beside | None = None,
    modal: Runs | None = None,
) -> None:
    """Store an experiment. ``u`` is the first seed's answer by Algorithm 1.

    A variant's answers go into ``u_variant``. Modal CBO has ``u_modal``, and the metric ``modal``.
    """
    answers = {"u_seeds": [run.u for run in runs.values()]}
    for own in (beside or {}).values():
        answers["u_variant"] = [run.u for run in own.values()]
    if modal:
        answers["u_modal"] = [run.u for run in modal.values()]
        metrics = metrics | {"modal": _with_seeds(modal)}
    store.metrics(metrics)
    keep(next(iter(runs.values())), store, **answers)


def conclude(
    runs: Runs, reference: Reference, store: Store, beside: Beside | None = None, **more: Any
) -> Markdown:
    """Gather, save and tabulate in one call, as copies of released notebooks do."""
    metrics = gather(runs, reference, beside) | more
    save(store, metrics, runs, beside)
    return by_run(metrics)


def keep(run: Record, store: Store, **more: Any) -> None:
    """Store a run's answer and its history."""
    store.solution(u=run.u, reference=run.reference, **more)
    store.history("history", 200, **run.history)


def variants(found: Mapping[str, Mapping[str, list[Any]]], columns: Any = COLUMNS) -> Markdown:
    """A row for each titled ``by_seed``: medians, with the range over the seeds."""
    rows = [
        [
            title,
            *(spread(each[key]) for key in columns),
            ", ".join(f"{count} {ending}" for ending, count in Counter(each["ending"]).items()),
        ]
        for title, each in found.items()
    ]
    return table(["", *columns.values(), "The swarms at the end"], rows)


def beside_modal(problems: Compared) -> Markdown:
    """The table of `figures.beside_modal`: medians, with the range over the seeds."""
    rows = []
    for title, (paper, modal, least) in problems.items():
        for name, runs in ("Algorithm 1", paper), (MODAL, modal):
            each = by_seed(list(runs))
            errors = spread(each["max_error"], ".1e")
            seconds = float(np.median(each["seconds"]))
            rows.append([title, name, spread(each["cost"], ".4g"), errors, seconds])
        if np.isfinite(least):
            rows.append([title, "The least cost on this grid", f"{least:.4g}", "", ""])
    return table(["Problem", "Method", "Cost", "Maximum error", "CPU seconds"], rows)


def ending(run: Record) -> str:
    """A sentence on what became of a run, to go with its `figures.convergence`."""
    cost = f"with a cost of {run.cost:.3g}"
    if run.ending == "blown up":
        return "The swarm blew up."
    if run.frozen is not None:
        iteration = run.history["iteration"][run.frozen]
        return f"The swarm froze at iteration {iteration}, {cost}. The rest of the run is shaded."
    if run.ending == "frozen":
        return f"The swarm collapsed to a point, {cost}."
    return f"The swarm was still moving when its budget ran out, {cost}. Nothing is shaded."


def _with_seeds(runs: Runs) -> dict[str, list[Any]]:
    return {"seed": list(runs), **by_seed(list(runs.values()))}


def _fate(measured: Mapping[str, Any]) -> str:
    fate = measured["ending"]
    if measured["frozen_from"]:
        fate = f"frozen from iteration {measured['frozen_from']}"
    if measured["violation"] > BROKEN and measured["ending"] != "blown up":
        fate += f"; its steps broke a condition by {measured['violation']:.0e}"
    return fate


def _error(value: float) -> str:
    return f"{value:.1e}" if np.isfinite(value) else "–"
