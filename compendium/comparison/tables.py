"""The comparison's tables, all of medians over seeds. Bold is the best, whoever has it."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

import numpy as np
from IPython.display import Markdown

from compendium.comparison.catalogue import COMPARED
from compendium.comparison.judge import Verdict
from compendium.comparison.recorder import Run
from compendium.comparison.results import OURS, PANELS, PROBLEMS, SOLVERS, Verdicts, cut, verdicts
from compendium.comparison.studies import CASES, Outcomes
from compendium.notebook import table
from compendium.tables import markdown, spread

Summary = dict[str, dict[str, dict[str, float]]]

# A table's file is also read apart from the notebook, so its caption goes with it.
_CELLS = (
    "Each cell gives the runs that solve the problem, and then the median number of evaluations "
    "that they need. If most runs fail, it gives the median final cost in place of that number."
)
_STANDINGS = (
    "The final value is the true cost of the answer. For an equation, it is a number that "
    "identifies the root. A dash there means that the answer is infeasible or is not a root. "
    "Values, evaluations and times are medians over the seeds. The fewest evaluations and the "
    "shortest time on each problem are in bold.\n\n"
    "Some solvers search only the GP's first modes. A *floor* is the lowest cost that those modes "
    "allow. It is shown where it is too high for any run to solve the problem."
)


def summarise(runs: Verdicts, goals: dict[str, float] | None = None) -> Summary:
    """By problem and solver: the final value, the runs that solve it, and their effort.

    With ``goals``, the runs are those of ``results.comparison``, and are judged first.
    """
    found = runs if goals is None else verdicts(runs, goals)

    def one(runs: list[Verdict]) -> dict[str, float]:
        value, evaluations, seconds = (
            np.array([np.inf if run[key] is None else run[key] for run in runs])
            for key in ("value", "evaluations", "seconds")
        )
        return {
            "cost": float(np.median(value)),
            "least": float(value.min()),
            "most": float(value.max()),
            "solved": sum(run["solved"] for run in runs),
            "seeds": len(runs),
            "evaluations": float(np.median(evaluations)),
            "seconds": float(np.median(seconds)),
        }

    return {
        name: {solver: one(runs) for solver, runs in solvers.items()}
        for name, solvers in found.items()
    }


def _cost(value: float) -> str:
    if not math.isfinite(value):
        return "–"
    return f"{value:.1e}" if abs(value) < 1e-3 else f"{value:.5g}"


def _count(value: float) -> str:
    return f"{value:,.0f}" if math.isfinite(value) else "–"


def _seconds(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}" if math.isfinite(value) else "–"


def _bold(text: str, best: str) -> str:
    return f"**{text}**" if text == best != "–" else text


def _captioned(caption: str, header: list[str], rows: list[list[Any]]) -> Markdown:
    return Markdown(f"{caption}\n\n{markdown(header, rows)}")


def false_successes(found: Verdicts) -> Markdown:
    """A row for each solver that makes claims, with where and why they were false."""
    rows = []
    for solver, label in SOLVERS.items():
        runs = [(name, run) for name in found for run in found[name].get(solver, ())]
        if not (runs := [(name, run) for name, run in runs if run["claimed"] is not None]):
            continue
        seeds = Counter(name for name, _ in runs)
        false = Counter((name, run["false"]) for name, run in runs if run["false"])
        where = "; ".join(
            f"{PROBLEMS[name]} ({why}" + f", {count} of {seeds[name]}" * (seeds[name] > 1) + ")"
            for (name, why), count in false.items()
        )
        counts = (sum(bool(run[key]) for _, run in runs) for key in ("solved", "claimed", "false"))
        rows.append([label, len(seeds), len(runs), *counts, where or "–"])
    header = ["Solver", "Problems", "Runs", "Runs solved", "Successes claimed"]
    header += ["False successes", "Where and why they were false"]
    return Markdown(markdown(header, rows, pad=False))


def standings(summary: Summary, floors: dict[tuple[str, str], float] | None = None) -> Markdown:
    """A row for each problem and solver, with the floor of its modes if that is in its way."""
    rows = []
    for name, solvers in summary.items():
        columns = {"evaluations": _count, "seconds": _seconds}
        best = {key: show(min(s[key] for s in solvers.values())) for key, show in columns.items()}
        for solver, s in solvers.items():
            prices = (_bold(show(s[key]), best[key]) for key, show in columns.items())
            extremes = f"{_cost(s['least'])} to {_cost(s['most'])}" * (s["seeds"] > 1)
            solved = f"{s['solved']}/{s['seeds']}"
            if floors and (name, solver) in floors:
                solved += f", floor {_cost(floors[name, solver])}"
            cells = _cost(s["cost"]), extremes.replace("– to –", ""), solved, *prices
            rows.append([PROBLEMS[name], SOLVERS[solver], *cells])
    header = ["Problem", "Solver", "Final value", "Range over the seeds", "Runs solved"]
    return _captioned(_STANDINGS, [*header, "Evaluations to solve", "CPU seconds to solve"], rows)


def wins(summary: Summary) -> Markdown:
    """Who needs fewer evaluations than we do, or less time: in a sentence, and by problem."""
    rows, kinds = [], []
    for title, names in PANELS.items():
        behind = []
        for name in (name for name in names if name in summary):
            solvers = summary[name]
            peers = {SOLVERS[solver]: s for solver, s in solvers.items() if solver not in OURS}
            own = [solvers[key] for key in ("default", "solve", "least_squares") if key in solvers]
            if not (peers and own):
                continue
            ranked = sorted((s["evaluations"], label) for label, s in peers.items())
            fewer = [f"{label}: {_count(n)}" for n, label in ranked if n < own[0]["evaluations"]]
            sooner = [label for label, s in peers.items() if s["seconds"] < own[0]["seconds"]]
            solved = f"{own[0]['solved']}/{own[0]['seeds']}", _count(own[0]["evaluations"])
            rows.append([PROBLEMS[name], *solved, *("; ".join(x) or "–" for x in (fewer, sooner))])
            behind.append(bool(fewer))
        if behind:
            kinds.append(f"{title.lower()} ({sum(behind)} of {len(behind)})")
    count = sum(row[3] != "–" for row in rows)
    caption = (
        f"Another package needs fewer evaluations than gpcbo on {count} of {len(rows)} problems. "
        f"By kind of problem, the counts are: {', '.join(kinds)}."
    )
    header = ["Problem", "Runs that gpcbo solves", "Evaluations that gpcbo needs"]
    header += ["Peers that need fewer evaluations", "Peers that need less CPU time"]
    return Markdown(f"{caption}\n\n{markdown(header, rows, pad=False)}")


def swarms(summary: Summary) -> Markdown:
    """The methods that move a swarm and take no differences, on the first six problems."""
    columns = ["modal", "cbo", "cbxpy", "pycma_gp", "differential_evolution"]
    rows = []
    for name in (name for name in COMPARED if name in summary):
        found = summary[name]
        if "cbo_tuned" in found:
            found = found | {"cbo": found["cbo_tuned"]}
        fewest = min((found[key]["evaluations"] for key in columns if key in found), default=np.inf)
        cells = [_price(found[key], fewest) if key in found else "–" for key in columns]
        rows.append([PROBLEMS[name], *cells])
    return _captioned(_CELLS, ["Problem", *(SOLVERS[key] for key in columns)], rows)


def _price(figures: dict[str, float], fewest: float) -> str:
    """The runs solved and their evaluations, or the final cost if most runs fail."""
    solved = f"{figures['solved']}/{figures['seeds']}"
    if figures["evaluations"] == np.inf:
        return f"{solved}, cost {_cost(figures['cost'])}"
    return f"{solved}, {_bold(_count(figures['evaluations']), _count(fewest))}"


def measurements(rows: dict[str, dict[str, Any]]) -> Markdown:
    """What the ``targets`` stage has measured."""

    def shown(row: dict[str, Any]) -> str:
        return f"{row['measured']:g}" if "seeds of" in row["measure"] else spread(row["values"])

    lines = [[row["case"], row["measure"], shown(row)] for row in rows.values()]
    return table(["Problem", "What is measured", "Median and range over the seeds"], lines)


targets = measurements  # its name in version 0.1


def like_time(runs: dict[str, list[Run]], rival: list[Run]) -> Markdown:
    """The shepherd's runs beside L-BFGS, which is also read at the CPU time of those with jac."""

    def line(label: str, seeds: list[Run]) -> list[str]:
        costs = [run.get("cost", run["best"][-1]) for run in seeds]
        cpu = np.median([run["seconds"][-1] for run in seeds])
        wall = np.median([run.get("wall", np.inf) for run in seeds])
        calls = np.median([run.get("gradients", run["evaluations"][-1]) for run in seeds])
        each = ", ".join(f"{cost:.1f}" for cost in costs)
        return [label, f"{np.median(costs):.1f}", each, *map(_seconds, (cpu, wall)), _count(calls)]

    rows = [line("Default method", runs["default"]), line("With `jac=`", runs["jac"])]
    limits = {run["seed"]: run["seconds"][-1] for run in runs["jac"]}
    if paired := [cut(r, limits[r["seed"]], "seconds") for r in rival if r["seed"] in limits]:
        rows.append(line("L-BFGS, in the CPU time of `jac=`", paired))
        rows.append(line("L-BFGS, with its whole budget", rival))
    header = ["Method", "Median cost at Δt", "Each run's cost at Δt"]
    return table([*header, "CPU seconds", "Wall-clock seconds", "Gradients computed"], rows)


def median_evaluations(outcomes: Outcomes) -> float:
    """To the goal; inf unless most seeds reach it."""
    return float(np.median([count or np.inf for count in outcomes["evaluations"]]))


def _outcome(outcomes: Outcomes) -> str:
    cost = f"cost {_cost(np.median(outcomes['cost']))}"
    if "evaluations" not in outcomes:
        return cost
    counts, median = outcomes["evaluations"], median_evaluations(outcomes)
    price = _count(median) if median < np.inf else cost
    return f"{sum(count is not None for count in counts)}/{len(counts)}, {price}"


def ablation(found: dict[str, dict[str, Outcomes]]) -> Markdown:
    """Seeds solved and evaluations to solve; the final cost instead where most seeds fail."""
    rows = []
    for case, variants in found.items():
        name, factor = CASES[case]
        label = PROBLEMS[name] + (f", variance × {factor:g}" if factor != 1 else "")
        rows.append([label, *map(_outcome, variants.values())])
    _, *parts = next(iter(found.values()))
    caption = f"{_CELLS} If no minimum is known, it gives that cost alone."
    header = ["Problem", "The whole method", *(f"Without `{part}`" for part in parts)]
    return _captioned(caption, header, rows)


def refinement(found: list[dict[str, Any]]) -> Markdown:
    """Seeds solved and evaluations to solve on each mesh, and how the evaluations grow."""
    rows = []
    for case in found:
        meshes = case["meshes"]
        growth = median_evaluations(meshes[-1]) / median_evaluations(meshes[0])
        rows.append(
            [
                PROBLEMS[case["problem"]],
                SOLVERS[case["solver"]],
                case["goal"],
                ", ".join(str(mesh["nodes"]) for mesh in meshes),
                *map(_outcome, meshes),
                f"× {growth:.2f}" if 0 < growth < np.inf else "–",
            ]
        )
    header = ["Problem", "Solver", "Goal", "Nodes of the three meshes"]
    header += ["Coarsest mesh", "Refined 2×", "Refined 4×", "Growth in evaluations"]
    return _captioned(_CELLS, header, rows)
