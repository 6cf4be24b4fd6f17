"""What every notebook of the gallery stores, under the same names."""

from __future__ import annotations

from typing import TYPE_CHECKING

from compendium.notebook import table

if TYPE_CHECKING:
    from IPython.display import Markdown

    from compendium.store import Store
    from gpcbo.result import Result


def record(
    store: Store, result: Result, *, target: float, error: float, violation: float, **more: float
) -> Markdown:
    """Store a result and its figures of merit, and return those as a table.

    ``target`` is the cost of the known answer, and ``error`` is the notebook's own measure.
    """
    metrics = {
        "value": result.fun,
        "target": target,
        "error": error,
        "violation": violation,
        "evaluations": result.nfev,
        **more,
    }
    store.metrics(metrics)
    store.solution(u=result.x)
    digits = {"value": f"{result.fun:.7g}", "target": f"{target:.7g}"}
    return table(["metric", "measured"], (metrics | digits).items())
