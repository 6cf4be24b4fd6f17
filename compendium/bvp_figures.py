"""The figures that the boundary value problems have in common."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from compendium.bvp import Record


def convergence(run: Record) -> Figure:
    """The cost of the consensus, and its error in two norms, by iteration."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2))
    history = run.history
    left.semilogy(history["iteration"], history["cost"], "k", linewidth=0.8)
    left.set(xlabel="iteration", ylabel="cost of the consensus")
    right.semilogy(history["iteration"], history["max_error"], linewidth=0.8, label=r"$L^\infty$")
    right.semilogy(history["iteration"], history["l2_error"], linewidth=0.8, label="$L^2$")
    right.set(xlabel="iteration", ylabel="error of the consensus")
    right.legend()
    return figure


def surfaces(run: Record, reference: str) -> Figure:
    """A 2-D answer beside its reference, under the given title."""
    panels = {"projection": "3d"}
    figure, axes = plt.subplots(1, 2, figsize=(9, 4), subplot_kw=panels)
    x, y = run.problem.gp.domain.points.T.reshape(2, *run.u.shape)
    limits = run.reference.min(), run.reference.max()
    for ax, u, title in zip(axes, (run.u, run.reference), ("Algorithm 1", reference), strict=True):
        ax.plot_surface(x, y, u, cmap="viridis", vmin=limits[0], vmax=limits[1], rasterized=True)
        ax.set(xlabel="$x$", ylabel="$y$", zlabel="$u$", zlim=limits, title=title)
        ax.set_box_aspect(None, zoom=0.88)
    return figure


def heat_maps(grid: Any, fields: dict[str, np.ndarray], label: str) -> Figure:
    """Titled fields on one colour scale, which is centred on 0 if any value is negative."""
    size = (3.6 * len(fields) + 1.2, 3.6)
    figure, axes = plt.subplots(1, len(fields), figsize=size, squeeze=False)
    top = max(np.abs(field).max() for field in fields.values())
    signed = any(field.min() < 0 for field in fields.values())
    scale = {"cmap": "RdBu_r" if signed else "viridis", "vmin": -top if signed else 0, "vmax": top}
    for ax, (title, field) in zip(axes[0], fields.items(), strict=True):
        image = ax.pcolormesh(*grid.coordinates, field, rasterized=True, **scale)
        ax.set(xlabel="$x$", ylabel="$y$", title=title, aspect="equal")
    figure.colorbar(image, ax=axes, label=label)
    return figure
