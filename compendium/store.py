"""Write an experiment's results, in files that hold no date."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Store:
    """The folder ``output + suffix``. If ``output`` is None, nothing is written."""

    def __init__(self, output: str | Path | None, suffix: str = "") -> None:
        self.folder = None if output is None else Path(f"{Path(output)}{suffix}")
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)

    def figure(self, figure: Figure, name: str) -> None:
        """Write ``name.png`` and ``name.pdf``."""
        if self.folder:
            figure.savefig(self.folder / f"{name}.png")
            layout = figure.get_layout_engine()
            figure.set_layout_engine("none")  # it is laid out now, which takes as long as drawing
            figure.savefig(self.folder / f"{name}.pdf", metadata={"CreationDate": None})
            figure.set_layout_engine(layout or "none")

    def metrics(self, values: dict[str, Any]) -> None:
        """Write ``metrics.json``. Mappings may nest; a non-finite number becomes null."""
        self.text("metrics.json", json.dumps(_plain(values), indent=2) + "\n")

    def solution(self, **arrays: Any) -> None:
        """Write ``solution.npz``."""
        if self.folder:
            np.savez_compressed(self.folder / "solution.npz", **arrays)

    def history(self, name: str = "history", rows: int = 200, **columns: Any) -> None:
        """Write ``name.csv`` for ``dvc plots``, thinned evenly to at most ``rows`` rows."""
        table = np.column_stack(list(columns.values()))
        kept = table[np.unique(np.linspace(0, len(table) - 1, rows).round().astype(int))]
        lines = [",".join(columns), *(",".join(f"{x:.7g}" for x in row) for row in kept)]
        self.text(f"{name}.csv", "\n".join(lines) + "\n")

    def text(self, name: str, text: str) -> None:
        """Write any other text file."""
        if self.folder:
            (self.folder / name).write_text(text, encoding="utf-8", newline="\n")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
