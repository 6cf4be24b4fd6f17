"""The figures that the paper's experiments have in common."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compendium.paper.record import Record

PANELS = {
    "cost": "Cost of the consensus",
    "max_error": "Maximum error",
    "l2_error": "$L^2$ error",
    "h2_error": "$H^2$ error",
    "spread": "Spread of the swarm",
    "effective_agents": "Effective sample size",
}
PIN: dict[str, Any] = {"marker": "o", "ls": "", "color": "C3", "mec": "white", "label": "pins"}
Pins = tuple[np.ndarray, np.ndarray]  # points and values
Beside = Mapping[str, Mapping[int, Record]]  # a variant's runs, by its title and their seeds
# By the problem's title: the runs of Algorithm 1, those of modal CBO, and the least cost.
Compared = Mapping[str, tuple[Iterable[Record], Iterable[Record], float]]
VARIANT_COLOUR = "C2"
MODAL = "Modal CBO (our extension)"
MODAL_COLOUR = "C4"


def convergence(
    run: Record, *others: Record, least: float = 0.0, beside: Beside | None = None
) -> Figure:
    """A panel for each history of a run, with other seeds behind it and the ``least`` cost.

    Beside a variant, whose steps may cost more or less, the histories go by evaluations.
    """
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.4), sharex=True)
    against = "evaluations" if beside else "iteration"
    steps = _abscissa(run, against)
    frozen = run.frozen
    variants = [(name, each) for name, runs in (beside or {}).items() for each in runs.values()]
    whose = "Algorithm 1, " if beside else ""
    for ax, (key, title) in zip(axes.flat, PANELS.items(), strict=True):
        for other in others:
            label = f"{whose}other seeds"
            ax.plot(_abscissa(other, against), other.history[key], "0.75", lw=0.5, label=label)
        ax.plot(steps, run.history[key], "C0", lw=0.8, label=f"{whose}first seed")
        if frozen is not None:
            label = "its swarm is frozen"
            ax.axvspan(steps[frozen], steps[-1], color="C0", alpha=0.1, lw=0, label=label)
        for name, each in variants:
            ax.plot(each.spent, each.history[key], VARIANT_COLOUR, lw=0.6, label=name)
        drawn = [run, *others, *(each for _, each in variants)]
        ax.set(title=title, yscale=_scale([each.history[key] for each in drawn]))
        if not np.isfinite(run.history[key]).any():
            ax.text(0.5, 0.5, "no reference", ha="center", transform=ax.transAxes)
    if abs(least) > 1e-6 * abs(run.cost):
        axes[0, 0].axhline(least, color="k", ls="--", lw=1, label=f"least cost, {least:.5g}")
    axes[1, 2].set(yscale="log", ylim=(0.8, max(axes[1, 2].get_ylim()[1], 100)))
    for ax in axes[1]:
        _label(ax, against)
    shown = {
        label: line for line, label in zip(*axes[0, 0].get_legend_handles_labels(), strict=True)
    }
    figure.legend(shown.values(), shown, loc="outside lower center", ncols=4)
    return figure


def courses(runs: Mapping[str, Record], *keys: str, against: str = "iteration") -> Figure:
    """Some of the histories of titled runs. A line is dotted where its swarm is frozen."""
    figure, axes = plt.subplots(1, len(keys), figsize=(10, 3.6), squeeze=False)
    for ax, key in zip(axes[0], keys, strict=True):
        for number, (title, run) in enumerate(runs.items()):
            steps = _abscissa(run, against)
            values = run.history[key]
            frozen = run.frozen or len(steps)
            ax.plot(steps[:frozen], values[:frozen], f"C{number}", lw=0.8, label=title)
            ax.plot(steps[frozen - 1 :], values[frozen - 1 :], f"C{number}:", lw=1)
        scale = _scale([run.history[key] for run in runs.values()])
        ax.set(title=PANELS[key], yscale=scale)
        _label(ax, against)
    if any(run.frozen for run in runs.values()):
        ax.plot([], [], "k:", lw=1, label="frozen swarm")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def answers(runs: Mapping[str, Record], reference: str, pins: Pins | None = None) -> Figure:
    """A column for each titled 1-D run: its answer with the reference, and their difference."""
    size = (1.5 + 4 * len(runs), 4.2)
    layout: dict[str, Any] = {"sharex": True, "height_ratios": [2, 1], "squeeze": False}
    figure, axes = plt.subplots(2, len(runs), figsize=size, **layout)
    for (above, below), (title, run) in zip(axes.T, runs.items(), strict=True):
        x = run.problem.gp.domain.points.ravel()
        above.plot(x, run.u, linewidth=3, label="Algorithm 1")
        above.plot(x, run.reference, "k--", label=f"reference ({reference})")
        above.set(title=title, ylabel="$u$")
        below.plot(x, run.u - run.reference)
        below.set(xlabel="$x$", ylabel="signed error")
    if pins is not None:
        above.plot(*pins, **PIN)
    above.legend()
    return figure


def beside_modal(problems: Compared) -> Figure:
    """A column for each problem, with a curve for each run of Algorithm 1 and of modal CBO.

    A curve has gaps where its cost is not above the least cost, which is itself a numerical one.
    """
    size = (1.5 + 3.4 * len(problems), 5.4)
    figure, axes = plt.subplots(2, len(problems), figsize=size, sharex="col", squeeze=False)
    for (above, below), (title, problem) in zip(axes.T, problems.items(), strict=True):
        paper, modal, least = problem
        known = np.isfinite(least)
        for name, colour, runs in ("Algorithm 1", "C0", paper), (MODAL, MODAL_COLOUR, modal):
            for run in runs:
                excess = run.history["cost"] - (least if known else 0)
                above.plot(run.spent, excess, colour, lw=0.7, label=name)
                below.plot(run.spent, run.history["max_error"], colour, lw=0.7)
        above.set(title=title, ylabel="cost above the least" if known else "cost")
        below.set_ylabel("maximum error" if known else "no reference")
        if known:
            above.set_yscale("log", nonpositive="mask")
            below.set_yscale("log")
        _label(below, "evaluations")
    lines = {line.get_label(): line for line in above.lines}
    figure.legend(handles=lines.values(), loc="outside lower center", ncols=2)
    return figure


def surfaces(run: Record, reference: str, pins: Pins | None = None) -> Figure:
    """A 2-D answer beside its reference, under the given title, if there is one."""
    shown = {"Algorithm 1": run.u, reference: run.reference}
    shown = {title: u for title, u in shown.items() if np.isfinite(u).all()}
    panels = {"projection": "3d", "computed_zorder": False}
    figure, axes = plt.subplots(1, len(shown), figsize=(9, 4), subplot_kw=panels, squeeze=False)
    x, y = run.problem.gp.domain.points.T.reshape(2, *run.u.shape)
    limits = np.min([*shown.values()]), np.max([*shown.values()])
    for ax, (title, u) in zip(axes[0], shown.items(), strict=True):
        ax.plot_surface(x, y, u, cmap="viridis", vmin=limits[0], vmax=limits[1], rasterized=True)
        ax.set(xlabel="$x$", ylabel="$y$", zlabel="$u$", zlim=limits, title=title)
        ax.set_box_aspect(None, zoom=0.88)
        if pins is not None:
            ax.plot(*np.transpose(pins[0]), pins[1], ms=4.5, mew=0.5, zorder=3, **PIN)
            ax.legend(loc="upper left")
    return figure


def heat_maps(
    grid: Any, fields: dict[str, np.ndarray], label: str, pins: Mapping[str, Pins] | None = None
) -> Figure:
    """Titled fields on one colour scale, which is centred on 0 if any value is negative.

    ``pins`` has those to be marked, under the title of their field.
    """
    size = (3.6 * len(fields) + 1.2, 3.6)
    figure, axes = plt.subplots(1, len(fields), figsize=size, squeeze=False)
    top = max(np.abs(field).max() for field in fields.values())
    signed = any(field.min() < 0 for field in fields.values())
    scale = {"cmap": "RdBu_r" if signed else "viridis", "vmin": -top if signed else 0, "vmax": top}
    for ax, (title, field) in zip(axes[0], fields.items(), strict=True):
        image = ax.pcolormesh(*grid.coordinates, field, rasterized=True, **scale)
        ax.set(xlabel="$x$", ylabel="$y$", title=title, aspect="equal")
        if pins and title in pins:
            ax.plot(*np.transpose(pins[title][0]), ms=4.5, mew=0.5, **PIN)
            ax.legend(loc="lower left", frameon=True)
    figure.colorbar(image, ax=axes, label=label)
    return figure


def _abscissa(run: Record, against: str) -> np.ndarray:
    return run.spent if against == "evaluations" else run.history["iteration"]


def _label(ax: Axes, against: str) -> None:
    ax.set_xlabel(against)
    if against == "evaluations":  # their long numbers would run into each other
        ax.locator_params(axis="x", nbins=4)


def _scale(histories: list[np.ndarray]) -> str:
    values = np.hstack(histories)
    values = values[np.isfinite(values) & (values != 0)]  # a variant's swarm may shrink to a point
    return "log" if values.size and 0 < 10 * values.min() < values.max() else "linear"
