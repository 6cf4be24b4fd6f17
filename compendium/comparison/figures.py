"""The comparison's figures. A line is the median over seeds, and its band their whole range."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from compendium.comparison.recorder import Run
from compendium.comparison.results import PANELS, PROBLEMS, SOLVERS, Runs, Verdicts, best_at
from compendium.comparison.tables import median_evaluations

_AXES = {"evaluations": "evaluations", "seconds": "CPU time (s)"}
_FIRST = {"evaluations": 50, "seconds": 1e-3}  # before this there are only starting draws
_COLOURS = {
    "default": "k",
    "solve": "k",
    "least_squares": "C3",
    "modal": "mediumblue",
    "cbo": "C7",
    "cbo_tuned": "C5",
    "cbs": "C6",
    "cbxpy": "C1",
    "pycma_nodal": "C9",
    "pycma_gp": "C0",
    "differential_evolution": "C2",
    "lbfgs": "C4",
    "slsqp": "C3",
    "scipy_least_squares": "C3",
    "solve_bvp": "C2",
    "bobyqa": "C8",
    "dfo_ls": "C8",
    "pycma": "C0",
}


def profile(found: Verdicts) -> Figure:
    """Data profiles (Moré and Wild 2009): the share of a panel's problems solved by each count.

    Each run has an equal part in its problem. A problem that a solver was not run on is unsolved.
    """
    panels = {title: [n for n in names if n in found] for title, names in PANELS.items()}
    panels = {title: names for title, names in panels.items() if names}
    rows = -(-len(panels) // 2)
    figure, axes = plt.subplots(rows, 2, figsize=(13, 3.1 * rows), squeeze=False)
    for ax, (title, names) in zip(axes.flat, panels.items(), strict=False):
        runs = [{**found[name]} for name in names]
        for solvers in runs:  # Algorithm 1 is one curve, tuned where it has to be
            if "cbo_tuned" in solvers:
                solvers["cbo"] = solvers.pop("cbo_tuned")
        end = max(run["spent"] for each in runs for seeds in each.values() for run in seeds)
        for solver, label in SOLVERS.items():
            if not (own := [each[solver] for each in runs if solver in each]):
                continue
            parts = [(run, 100 / len(seeds) / len(names)) for seeds in own for run in seeds]
            steps = sorted((run["evaluations"] or 0, part) for run, part in parts if run["solved"])
            at, shares = np.array([(0, 0), *steps, (end, 0)]).T
            ours = solver in ("default", "solve", "least_squares")
            label += f" (run on {len(own)})" * (len(own) < len(names))
            style: dict[str, Any] = {"color": "k" if ours else _COLOURS[solver]}
            style["lw"] = 2.3 if ours or solver == "modal" else 1.3
            if solver == "solve_bvp":
                label, style["ls"] = f"{label} (no count)", "--"
            ax.step(at.clip(1), shares.cumsum(), where="post", label=label, **style)
        ax.set(xscale="log", xlim=(10, end), ylim=(-2, 102), xlabel="evaluations")
        ax.set(ylabel="solved (%)", title=f"{title}: {len(names)} problems")
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    for ax in axes.flat[len(panels) :]:
        ax.remove()
    return figure


def band(ax: Axes, runs: list[Run], axis: str, minimum: float | None = None, **style: Any) -> None:
    """Draw the best cost so far or, if ``minimum`` is given, its excess over that."""
    first = max(_FIRST[axis], *(run[axis][0] for run in runs))
    at = np.geomspace(first, max(first, *(run[axis][-1] for run in runs)), 120)
    best = np.array([best_at(run, axis, at) for run in runs])
    if minimum is not None:
        best = np.maximum(best - minimum, 1e-6 * abs(minimum) or 1e-20)
    (line,) = ax.plot(at, np.median(best, axis=0), **style)
    ax.fill_between(
        at, best.min(axis=0), best.max(axis=0), color=line.get_color(), alpha=0.12, lw=0
    )
    ax.set(xscale="log", yscale="log", xlabel=_AXES[axis])
    if minimum is None:
        ax.set(yscale="linear", ylabel="best cost")
    else:
        ax.set(ylabel="best cost − minimum" if minimum else "best cost")


def races(
    runs: Runs, axis: str, minima: dict[str, float | None], goals: dict[str, float]
) -> Figure:
    """A panel for each problem, against ``"evaluations"`` or ``"seconds"``."""
    columns = min(len(runs), 3)
    rows = -(-len(runs) // columns)
    size = (max(4 * columns, 8), 3.2 * rows + 0.8)
    figure, axes = plt.subplots(rows, columns, figsize=size, squeeze=False)
    for ax, (name, solvers) in zip(axes.flat, runs.items(), strict=False):
        for solver, seeds in solvers.items():
            if axis not in seeds[0]:
                continue
            label = SOLVERS[solver] + " (sees residuals)" * (solver == "least_squares")
            ours = solver in ("default", "least_squares", "modal")
            style = {"color": _COLOURS[solver], "lw": 2.2 if ours else 1.2, "zorder": 2 + ours}
            band(ax, seeds, axis, minima[name], label=label, **style)
        ax.axhline(goals[name] - (minima[name] or 0), color="k", ls=":", lw=0.8, label="solved")
        ax.set_title(PROBLEMS[name])
        if minima[name] is None:
            ax.set_ylim(top=min(ax.get_ylim()[1], 3 * goals[name]), bottom=0.7 * goals[name])
    for ax in axes.flat[len(runs) :]:
        ax.remove()
    lines = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    figure.legend(handles=lines.values(), loc="outside lower center", ncols=min(columns + 2, 5))
    return figure


def refinement(found: list[dict[str, Any]]) -> Figure:
    """Evaluations to solve against the mesh. Seeds that fail are counted in a strip above."""
    figure, ax = plt.subplots(figsize=(10, 4))
    meshes = [mesh for case in found for mesh in case["meshes"]]
    top = 2 * max((count or 1 for mesh in meshes for count in mesh["evaluations"]), default=1)
    failures = dict.fromkeys((1, 2, 4), 0)  # crosses so far, so that none hides another
    for case in found:
        counts = [median_evaluations(mesh) for mesh in case["meshes"]]
        nodes = case["meshes"][0]["nodes"]
        label = f"{PROBLEMS[case['problem']]}, {case['solver']}, {nodes} nodes: {case['goal']}"
        style = "o-" if case["solver"] == "default" else "s--"
        colour = ax.loglog([1, 2, 4], counts, style, label=label)[0].get_color()
        for factor, mesh in zip(failures, case["meshes"], strict=True):
            if failed := mesh["evaluations"].count(None):
                at = factor, 1.3 * top * 1.45 ** failures[factor]
                failures[factor] += 1
                ax.plot(*at, "X", color=colour, markersize=8)
                text, side = f"{failed} of {len(mesh['evaluations'])} failed", 1 - 2 * (factor == 4)
                place: dict[str, Any] = {"ha": "left" if side > 0 else "right", "va": "center"}
                ax.annotate(text, at, (8 * side, 0), textcoords="offset points", **place)
    if rows := max(failures.values()):
        ax.axhspan(top, 1.2 * top * 1.45**rows, color="0.93", zorder=0)
    ax.set(xticks=[1, 2, 4], xlabel="refinement of the mesh", ylabel="evaluations to solve")
    ax.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    figure.legend(loc="outside right center")
    return figure
