"""A swarm drawn at several iterations, with a slider that needs neither a kernel nor a network."""

from __future__ import annotations

import base64
import io
import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from IPython.display import HTML
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from PIL import Image

from compendium.paper.moments import Moment
from compendium.paper.record import Record

SIZE = (4.8, 5.0)  # inches: so narrow that a phone shows its text at a readable size
DPI = 96
COLOURS = 24  # in a frame's palette, which keeps a frame near 12 kB
AGENTS: dict[str, Any] = {"color": "0.65", "lw": 0.6}
CONSENSUS: dict[str, Any] = {"color": "C0", "lw": 2}
DECADES = 8  # at most, on the axis of distances: a swarm that blows up leaves it

# The stills are plain HTML. Only a viewer that runs the script replaces them with the slider.
PAGE = """\
<div>
<div>{stills}</div>
<script>
(function (box, frames) {{
  const picture = document.createElement("img");
  picture.style.cssText = "display: block; width: 100%";
  const slider = document.createElement("input");
  Object.assign(slider, {{type: "range", min: 0, max: frames.length - 1, value: 0}});
  slider.style.cssText = "display: block; width: 100%; height: 2.5em; margin: 0";
  slider.setAttribute("aria-label", "Iteration");
  slider.oninput = function () {{
    Object.assign(picture, frames[slider.value]);
    slider.setAttribute("aria-valuetext", picture.alt);
  }};
  slider.oninput();
  box.style.maxWidth = "{width}px";
  box.replaceChildren(picture, slider);
}})(document.currentScript.previousElementSibling, {frames});
</script>
</div>"""


def swarm(run: Record, variable: str = "$x$") -> HTML:
    """A run's agents closing on its reference or, if it has none, on its own answer."""
    known = np.isfinite(run.reference).all()
    aim, name = (run.reference, "reference") if known else (run.u, "last consensus")
    figure = canvas()
    if run.u.ndim == 1:
        return of(figure, _on_a_line(figure, run, aim, name, variable), run.moments)
    return of(figure, _on_a_square(figure, run, aim, name), run.moments)


def canvas() -> Figure:
    """An empty figure for `of`, which pyplot does not know of and so never shows."""
    return Figure(figsize=SIZE, dpi=DPI, layout="constrained")


def of(figure: Figure, draw: Callable[[Moment], list[Artist]], moments: Sequence[Moment]) -> HTML:
    """A slider over the moments. ``draw`` adds one moment to the figure, and returns what it added.

    All else is drawn only once, so the axes must have their limits already.
    """
    painter = FigureCanvasAgg(figure)
    title = figure.suptitle(" ")
    painter.draw()
    background = painter.copy_from_bbox(figure.bbox)
    frames = []
    for moment in moments:
        painter.restore_region(background)
        title.set_text(f"Iteration {moment.nit}")
        figure.draw_artist(title)
        for artist in draw(moment):
            figure.draw_artist(artist)
            artist.remove()
        frames.append({"src": _png(painter), "alt": f"The swarm at iteration {moment.nit}"})
    chosen = sorted({0, len(frames) // 2, len(frames) - 1})
    stills = " ".join(
        '<img src="{src}" alt="{alt}" width="300">'.format(**frames[i]) for i in chosen
    )
    return HTML(PAGE.format(stills=stills, frames=json.dumps(frames), width=round(SIZE[0] * DPI)))


def _on_a_line(
    figure: Figure, run: Record, aim: np.ndarray, name: str, variable: str
) -> Callable[[Moment], list[Artist]]:
    """The functions above, and their distance from ``aim`` below."""
    x = run.problem.gp.domain.points.ravel()
    above, below = figure.subplots(2, sharex=True)
    first = np.vstack([run.moments[0].agents, aim])
    margin = 0.05 * np.ptp(first)
    above.set(ylabel="$u$", xlim=x[[0, -1]], ylim=(first.min() - margin, first.max() + margin))
    below.set(xlabel=variable, ylabel="distance", yscale="log", ylim=_distances(run, aim))
    below.minorticks_off()
    _legend(above, name)

    def draw(moment: Moment) -> list[Artist]:
        return [
            *_curves(above, x, moment.agents, moment.consensus),
            *above.plot(x, aim, "k--", lw=1),
            *_curves(below, x, np.abs(moment.agents - aim), np.abs(moment.consensus - aim)),
        ]

    return draw


def _on_a_square(
    figure: Figure, run: Record, aim: np.ndarray, name: str
) -> Callable[[Moment], list[Artist]]:
    """The consensus's distance from ``aim`` above, and the agents along the diagonal below."""
    x, y = run.problem.gp.domain.points.T.reshape(2, *aim.shape)
    along = x.diagonal()
    above, below = figure.subplots(2, height_ratios=[5, 4])
    nearest, farthest = _distances(run, aim)
    scale: dict[str, Any] = {"cmap": "Blues", "norm": LogNorm(nearest, farthest)}
    blank = above.pcolormesh(x, y, np.full(aim.shape, nearest), **scale)
    figure.colorbar(blank, label="distance of the consensus").minorticks_off()
    above.set(xlabel="$x$", ylabel="$y$", aspect="equal")
    reach = 0.6 * farthest
    below.set(xlabel="$x = y$", ylabel=f"$u$ − {name}", ylim=(-reach, reach))
    below.set_xlim(along[0], along[-1])
    _legend(below, name)

    def draw(moment: Moment) -> list[Artist]:
        error = moment.consensus - aim
        agents = np.diagonal(moment.agents - aim, axis1=1, axis2=2)
        return [
            above.pcolormesh(x, y, np.abs(error), **scale),
            *_curves(below, along, agents, error.diagonal()),
            *below.plot(along, 0 * along, "k--", lw=1),
        ]

    return draw


def _distances(run: Record, aim: np.ndarray) -> tuple[float, float]:
    """The ends of a logarithmic scale, from below the best consensus to above the first swarm."""
    farthest = 2 * np.abs(run.moments[0].agents - aim).max() or 1.0
    nearest = np.nanmin([np.abs(moment.consensus - aim).max() for moment in run.moments]) / 10
    return np.clip(nearest, farthest / 10**DECADES, farthest / 100), farthest


def _curves(ax: Axes, x: np.ndarray, agents: np.ndarray, consensus: np.ndarray) -> list[Artist]:
    return [*ax.plot(x, agents.T, **AGENTS), *ax.plot(x, consensus, **CONSENSUS)]


def _legend(ax: Axes, name: str) -> None:
    ax.plot([], [], label="agents", **AGENTS)
    ax.plot([], [], label="consensus", **CONSENSUS)
    ax.plot([], [], "k--", lw=1, label=name)
    ax.figure.legend(loc="outside lower center", ncols=3)


def _png(painter: FigureCanvasAgg) -> str:
    image = Image.fromarray(np.asarray(painter.buffer_rgba())).convert("RGB")
    file = io.BytesIO()
    image.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(file, "PNG")
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
