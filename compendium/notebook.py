"""What every notebook does once its parameters are set."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
from IPython.display import Markdown

from compendium.params import injected
from compendium.store import Store
from compendium.tables import markdown

STYLE: dict[Any, Any] = {
    "figure.figsize": (6, 3.6),
    "figure.dpi": 90,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 110,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "legend.frameon": False,
}


def begin(namespace: dict[str, Any]) -> Store:
    """Check the parameters in ``globals()``, set the figures' style and open ``output``."""
    namespace.update(injected(namespace))
    plt.rcParams.update(STYLE)
    return Store(namespace["output"])


def as_written(namespace: dict[str, Any]) -> bool:
    """Whether papermill left the parameters alone, so that a known accuracy can be asserted."""
    return not injected(namespace)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Markdown:
    """A table for a cell to show, with floats to three significant digits."""
    return Markdown(markdown(header, rows))
