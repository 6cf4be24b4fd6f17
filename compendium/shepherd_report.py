"""Figures and tables of controls for the shepherd, whichever method found them."""

from __future__ import annotations

import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from IPython.display import HTML, Markdown
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

from compendium import shepherd_runs
from compendium.notebook import ROOT, table
from compendium.paper import slider
from compendium.paper.figures import MODAL_COLOUR, VARIANT_COLOUR
from compendium.paper.moments import Moment
from compendium.paper.record import frozen_from
from compendium.paper.variant import Variant
from gpcbo.problems.shepherd import Shepherd, Trajectory

DOG_COLOURS = ("tab:red", "tab:purple", "tab:brown", "tab:pink")
SMOOTHNESS = {"cbo_nu05": 0.5, "cbo_nu25": 2.5}
MODAL_METHOD, MODAL_NU = "gpcbo:ModalCBO", 0.5  # as in the stage shepherd_modal_run
STORED_RUNS = ROOT / "paper_figures" / "shepherd" / "runs"
COLOURS = {
    "gd": "k",
    "gd_starts": "C1",
    "cbo_nu05": "C0",
    "cbo_nu25": "C9",
    "live": "navy",
    "modal_nu05": MODAL_COLOUR,
    "modal_live": "C6",
    "variant_nu05": VARIANT_COLOUR,
    "variant_nu25": "C8",
    "variant_live": "darkgreen",
}


def is_stored(problem: Shepherd) -> bool:
    """Whether the pipeline's runs are of this instance. If not, that is printed."""
    if problem != Shepherd():
        print("The stored long runs are of another instance of the problem, so they are left out.")
    return problem == Shepherd()


def long_runs(
    problem: Shepherd, settings: dict[str, Any], seeds: Sequence[int], folder: str | None = None
) -> dict[str, list[shepherd_runs.Run]]:
    """The pipeline's runs of Algorithm 1 by ν, and those of descent under ``"gd_starts"``.

    Those in ``folder`` must have these settings and seeds. Without one, all that the repository
    holds are taken. They are runs on the default instance, so another problem gets none.
    """
    if not is_stored(problem):
        return {}
    home = Path(folder) if folder else STORED_RUNS
    descents = (home.parent / "descent").glob("seed*.npz")
    found = {"gd_starts": _read(p for p in descents if not folder or int(p.stem[4:]) in seeds)}
    for key, nu in SMOOTHNESS.items():
        if folder:
            found[key] = [shepherd_runs.stored(nu, seed, settings, home) for seed in seeds]
        else:
            found[key] = _read(home.glob(f"nu{nu:g}_seed*.npz"))
    return {key: runs for key, runs in found.items() if runs}


def modal_runs(
    problem: Shepherd, settings: dict[str, Any], seeds: Sequence[int], folder: str | None = None
) -> dict[str, list[shepherd_runs.Run]]:
    """The long runs of modal CBO, if a folder ``modal`` lies beside that of `long_runs`."""
    home = Path(folder or STORED_RUNS).parent / "modal"
    if problem != Shepherd() or not home.is_dir():
        return {}
    if folder:
        modal = Variant(MODAL_METHOD)
        runs = [shepherd_runs.stored(MODAL_NU, seed, settings, home, modal) for seed in seeds]
    else:
        runs = _read(home.glob("*.npz"))
    return {"modal_nu05": runs} if runs else {}


def variant_runs(
    problem: Shepherd,
    variant: Variant,
    settings: dict[str, Any],
    seeds: Sequence[int],
    folder: str | None,
) -> dict[str, list[shepherd_runs.Run]]:
    """A variant's long runs by ν, to go beside those of Algorithm 1 in ``folder``."""
    if not variant or not folder or problem != Shepherd():
        return {}
    by_nu = shepherd_runs.of_variant(variant, list(SMOOTHNESS.values()), seeds, settings, folder)
    keys = [key.replace("cbo", "variant") for key in SMOOTHNESS]
    return dict(zip(keys, by_nu, strict=True))


def assess(problem: Shepherd, controls: ArrayLike, evaluations: ArrayLike, baseline: float) -> dict:
    """One method's metrics, from the controls of its runs. Costs are in float64.

    ``reduction`` is the share by which the mean cost lies below ``baseline``. The costs that
    are ``refined`` are those at a quarter of the time step.
    """
    u = np.reshape(controls, (-1, *problem.shape))
    costs, refined = problem.cost_reference(u), problem.cost_refined(u)
    return {
        "costs": costs,
        "mean": costs.mean(),
        "best": costs.min(),
        "worst": costs.max(),
        "reduction": 1 - costs.mean() / baseline,
        "evaluations": round(np.asarray(evaluations).mean()),
        "costs_refined": refined,
        "mean_refined": refined.mean(),
        "median_refined": np.median(refined),
        "kernel_error": np.abs(problem.cost(u) / costs - 1).max(),
        "top_speed": np.linalg.norm(u.reshape(-1, 2), axis=1).max(),
    }


def results_table(
    methods: Mapping[str, dict], paper: Mapping[str, tuple[float, int]] | None = None
) -> Markdown:
    """A column for each assessed method. The first is the baseline.

    ``paper`` has the cost and the evaluations that the paper reports for each, on its instance.
    """
    formats = {
        "**Mean cost at Δt/4**": "**{mean_refined:.1f}**",
        "Reduction at Δt/4": "{percent_refined:.2f} %",
        "Median cost at Δt/4": "{median_refined:.1f}",
        "Each run's cost at Δt/4": "{each}",
        "Mean cost at Δt": "{mean:.1f}",
        "Reduction at Δt": "{percent:.2f} %",
        "Evaluations in each run": "{evaluations:,}",
        "Top speed of a dog": "{top_speed:.1f}",
        "Largest relative error of the compiled cost": "{kernel_error:.0e}",
    }
    baseline = next(iter(methods.values()))["mean_refined"]
    columns = [
        {
            **metrics,
            "percent": round(100 * metrics["reduction"], 2) + 0.0,  # never "-0.00"
            "percent_refined": 100 * (1 - metrics["mean_refined"] / baseline),
            "each": ", ".join(f"{cost:.0f}" for cost in metrics["costs_refined"]),
        }
        for metrics in methods.values()
    ]
    rows = [[name, *(text.format(**each) for each in columns)] for name, text in formats.items()]
    if paper:
        first = next(iter(paper.values()))[0]
        theirs = {
            name: (f"{cost:.2f}", f"{100 * (1 - cost / first):.2f} %", f"{count:,}")
            for name, (cost, count) in paper.items()
        }
        titles = ("The paper's mean cost", "The paper's reduction", "The paper's evaluations")
        for i, title in enumerate(titles):
            rows.append([title, *(theirs[name][i] if name in theirs else "" for name in methods)])
    return table(["", *methods], rows)


def costs(
    found: Mapping[str, Sequence[shepherd_runs.Run]],
    metrics: Mapping[str, dict],
    names: Mapping[str, str],
) -> Figure:
    """The cost at Δt/4 of each run's answer against the evaluations, on one axis.

    A run ends in a dot, which is its cost in ``metrics``. Its line is dotted once its swarm has
    frozen. A run that was stored without this history has only the dot.
    """
    figure, ax = plt.subplots(figsize=(8, 5.6))
    for key, runs in found.items():
        colour = COLOURS[key]
        for run in runs:
            if "refined" in run:
                _course(ax, run, colour)
        ends = [run["nfev"][-1] for run in runs]
        label = f"{names[key]}: {metrics[key]['mean_refined']:.0f}"
        ax.plot(ends, metrics[key]["costs_refined"], "o", color=colour, ms=5, zorder=3, label=label)
    ax.axhline(metrics["gd"]["mean_refined"], color=COLOURS["gd"], ls="--", lw=0.6)
    final = np.hstack([metrics[key]["costs_refined"] for key in found])
    final = final[np.isfinite(final)]
    ax.set(xscale="log", ylim=(0.85 * final.min(), 1.35 * final.max()))  # a start may cost far more
    ax.set(xlabel="evaluations", ylabel="cost of the answer at Δt/4")
    figure.legend(loc="outside lower center", ncols=2, title="Mean cost at the end")
    return figure


def histories(methods: Mapping[str, Sequence[Mapping[str, Any]]], baseline: float) -> Figure:
    """A panel for each method, with a line for each run's arrays ``nfev`` and ``best``.

    Where a run has a ``spread`` too, its line changes colour once the swarm has frozen. Copies of
    released notebooks draw this, where today's draws `costs`.
    """
    columns = min(len(methods), 3)
    rows = -(-len(methods) // columns)
    size = (1 + 3.2 * columns, 0.6 + 2.9 * rows)
    figure, axes = plt.subplots(rows, columns, figsize=size, sharey=True, squeeze=False)
    for ax, (name, runs) in zip(axes.flat, methods.items(), strict=False):
        for run in runs:
            counts, best = run["nfev"], run["best"]
            end = ("spread" in run and frozen_from(run["spread"], best)) or len(best)
            label = "best so far, one line a run"
            ax.step(counts[:end], best[:end], "C0", where="post", lw=1, label=label)
            if end < len(best):
                ax.plot(counts[end:], best[end:], "C1", lw=2, alpha=0.6, label="frozen swarm")
        ax.axhline(baseline, color="0.3", ls="--", lw=1, label="end of descent from rest")
        ax.set(title=name, xlabel="evaluations", xscale="log")
    for ax in axes[:, 0]:
        ax.set_ylabel("cost")
    for ax in axes.flat[len(methods) :]:
        ax.remove()
    lines = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    figure.legend(handles=lines.values(), loc="outside lower center", ncols=3)
    return figure


def snapshots(problem: Shepherd, controls: Mapping[str, np.ndarray], count: int = 4) -> Figure:
    """A row for each control: the animals at ``count`` times, and the dogs' tracks until then."""
    paths = [problem.trajectory(u) for u in controls.values()]
    limits = _limits(problem, paths)
    figure, axes = plt.subplots(
        len(paths),
        count,
        figsize=(2.5 * count, 0.7 + 2.5 * len(paths)),
        sharex=True,
        sharey=True,
        squeeze=False,
    )
    steps = np.round(problem.steps * np.linspace(0, 1, count) ** 1.5).astype(int)  # more early on
    for row, name, path in zip(axes, controls, paths, strict=True):
        for ax, step in zip(row, steps, strict=True):
            _scene(ax, problem, path, step, limits)
            ax.label_outer()
        row[0].set_ylabel(f"{name}\ny")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def animation(problem: Shepherd, u: np.ndarray, frames: int = 34) -> bytes:
    """A small looping GIF of one control."""
    path = problem.trajectory(u)
    limits = _limits(problem, [path])
    figure = Figure(figsize=(4.4, 4.4), dpi=80)
    figure.set_layout_engine("none")
    canvas, ax = FigureCanvasAgg(figure), figure.add_axes((0.14, 0.19, 0.8, 0.74))
    images: list[Image.Image] = []
    for step in np.linspace(0, problem.steps, frames).round().astype(int):
        for line in list(ax.lines):
            line.remove()
        _scene(ax, problem, path, step, limits)
        if not images:
            figure.legend(loc="lower center", ncols=4, columnspacing=0.6, handletextpad=0)
        canvas.draw()
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    palette = images[-1].quantize(64, Image.Quantize.FASTOCTREE)  # shared, so frames hold changes
    first, *rest = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    file = io.BytesIO()
    pauses = [150] * (frames - 1) + [1500]
    first.save(file, "GIF", save_all=True, append_images=rest, duration=pauses, loop=0)
    return file.getvalue()


def swarm(problem: Shepherd, moments: Sequence[Moment]) -> HTML:
    """A slider over a run: the dogs' tracks under each agent, and where the consensus ends."""
    paths = {moment.nit: problem.trajectory(moment.consensus) for moment in moments}
    limits = _limits(problem, list(paths.values()))
    figure = slider.canvas()
    ax = figure.subplots()
    _scene(ax, problem, paths[moments[0].nit], problem.steps, limits)
    ax.plot([], [], label="agents' dogs", **slider.AGENTS)
    figure.legend(loc="outside lower center", ncols=3)
    ax.set_title("")
    for line in list(ax.lines):
        line.remove()

    def draw(moment: Moment) -> list[Artist]:
        moves = problem.dt * moment.agents.reshape(len(moment.agents), problem.steps, -1, 2)
        tracks = paths[moment.nit].dogs[0] + np.insert(moves.cumsum(axis=1), 0, 0, axis=1)
        for track in tracks:
            ax.plot(track[..., 0], track[..., 1], **slider.AGENTS)
        _scene(ax, problem, paths[moment.nit], problem.steps, limits)
        return list(ax.lines)

    return slider.of(figure, draw, moments)


def _read(paths: Iterable[Path]) -> list[shepherd_runs.Run]:
    return [dict(np.load(path)) for path in sorted(paths)]


def _course(ax: Axes, run: shepherd_runs.Run, colour: str) -> None:
    counts, cost = run["refined_nfev"], run["refined"]
    frozen = frozen_from(run["spread"], run["best"]) if "spread" in run else None
    end = len(counts) if frozen is None else np.searchsorted(counts, run["nfev"][frozen]) + 1
    ax.plot(counts[:end], cost[:end], color=colour, lw=0.8, alpha=0.8)
    ax.plot(counts[end - 1 :], cost[end - 1 :], ":", color=colour, lw=1.2)


def _limits(problem: Shepherd, paths: Sequence[Trajectory]) -> np.ndarray:
    """The x and y ranges of a square around every animal and the target."""
    places = [place.reshape(-1, 2) for path in paths for place in (path.sheep, path.dogs)]
    points = np.vstack([*places, problem.target])
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    return centre[:, None] + np.array([-0.54, 0.54]) * np.ptp(points, axis=0).max()


def _scene(ax: Axes, problem: Shepherd, path: Trajectory, step: int, limits: np.ndarray) -> None:
    ax.plot(*path.sheep[step].T, "o", color="tab:blue", ms=2.5, mew=0, label="sheep")
    for dog, track in enumerate(path.dogs[: step + 1].transpose(1, 2, 0)):
        colour = DOG_COLOURS[dog % len(DOG_COLOURS)]
        ax.plot(*track, color=colour, lw=0.8, alpha=0.6)
        ax.plot(*track[:, -1], "^", color=colour, label=f"dog {dog + 1}")
    ax.plot(*problem.target, "*", color="tab:orange", ms=11, label="target")
    ax.set(title=f"t = {path.times[step]:.1f}", xlabel="x", ylabel="y", aspect="equal")
    ax.set(xlim=limits[0], ylim=limits[1])
