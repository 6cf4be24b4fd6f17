"""Execute a notebook with papermill, and keep a copy of it with its figures."""

from __future__ import annotations

import argparse
import ast
import os
import re
import sys
from itertools import accumulate
from pathlib import Path
from typing import Any

import nbformat
import papermill
from traitlets.config import Config

from compendium import params

# That of the running interpreter, whichever kernel the notebook was saved with.
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
# In place of a cell's code. The site would skip an empty cell, with its figures.
LEFT_OUT = "# The stored copy leaves out the code of this cell."


def run(notebook: Path, output: Path, section: str | None = None, /, **changes: Any) -> None:
    """Execute ``notebook`` into ``output``, with a section of params.yaml and then ``changes``."""
    source = nbformat.read(notebook, as_version=4)
    cells = _tagged(source, "parameters")
    if not cells:
        raise ValueError(f"{notebook} has no cell tagged 'parameters'. See template.ipynb.")
    defaults = params.assignments(cells[0].source)
    values = _section(section, defaults, changes, cells[0].metadata.tags) if section else {}
    nested = {key: value for key, value in values.items() if isinstance(value, dict)}
    values |= params.checked(changes, defaults | nested, "--set ") | {"output": output.as_posix()}
    source.metadata.kernelspec = nbformat.from_dict(KERNEL)
    config = Config(KernelManager={"transport_encryption": "auto"})
    executed = papermill.execute_notebook(source, None, values, progress_bar=False, config=config)
    output.mkdir(parents=True, exist_ok=True)
    _tidy(executed, Path(os.path.relpath(notebook.parent, output)).as_posix())
    _merge_parameters(executed)
    _drop_storing(executed)
    text = nbformat.writes(executed) + "\n"
    (output / notebook.name).write_text(text, encoding="utf-8", newline="\n")


def _section(
    name: str, defaults: dict[str, Any], changes: dict[str, Any], tags: list[str]
) -> dict[str, Any]:
    """A section's values. A key that it lacks is named, in an error if the cell is ``required``."""
    # Without `method`, a section and a notebook of an earlier release both mean Algorithm 1 alone.
    values = params.load(name, {"method": "cbo"} | defaults)
    if "method" not in defaults and values.pop("method", "cbo") != "cbo":
        raise ValueError(
            f"params.yaml: {name}.method names a variant, but this notebook has no parameter "
            "`method`. Set it to cbo, or start from today's notebook."
        )
    written = {"output": None, "method": None} | changes | params.load(name)
    if lacking := ", ".join(params.absent(written, defaults)):
        if "required" in tags:
            raise ValueError(
                f"params.yaml: {name} lacks {lacking}. Give every key a value: "
                "the notebook's own are those of a short run."
            )
        print(
            f"params.yaml: {name} lacks {lacking}. The notebook's value applies.", file=sys.stderr
        )
    return values


def _tagged(notebook: nbformat.NotebookNode, tag: str) -> list[nbformat.NotebookNode]:
    return [cell for cell in notebook.cells if tag in cell.metadata.get("tags", ())]


def _merge_parameters(executed: nbformat.NotebookNode) -> None:
    """Write the run's values into the notebook's own cell, and remove the one papermill added."""
    own = _tagged(executed, "parameters")[0]
    (added,) = _tagged(executed, "injected-parameters")
    text, defaults = own.source.encode(), _values(own.source)  # ast counts columns in bytes
    starts = [0, *accumulate(map(len, text.splitlines(keepends=True)))]
    edits = []

    def compare(old: ast.expr, new: ast.expr) -> None:
        if _keys(old) and _keys(old).keys() == _keys(new).keys():  # keep a mapping's comments
            for key, value in _keys(new).items():
                compare(_keys(old)[key], value)
        elif ast.dump(old) != ast.dump(new):
            start = starts[old.lineno - 1] + old.col_offset
            end = starts[(old.end_lineno or 0) - 1] + (old.end_col_offset or 0)
            edits.append((start, end, ast.get_source_segment(added.source, new) or ""))

    for name, value in _values(added.source).items():
        if name in defaults:
            compare(defaults[name], value)
        else:
            text += f"\n{name} = {ast.get_source_segment(added.source, value)}".encode()
    for start, end, written in sorted(edits, reverse=True):
        text = text[:start] + written.encode() + text[end:]
    own.source = text.decode()
    executed.cells.remove(added)


def _values(source: str) -> dict[str, ast.expr]:
    """The expression that a cell assigns to each name."""
    lines = [line for line in ast.parse(source).body if isinstance(line, ast.Assign)]
    return {ast.unparse(line.targets[0]): line.value for line in lines}


def _keys(value: ast.expr) -> dict[str, ast.expr]:
    """The expression for each key, if ``value`` is a mapping."""
    pairs = zip(value.keys, value.values, strict=True) if isinstance(value, ast.Dict) else ()
    return {ast.dump(key): item for key, item in pairs if key}


def _drop_storing(executed: nbformat.NotebookNode) -> None:
    """Of a cell tagged ``storing``, keep only the figures and tables that it shows."""
    for cell in _tagged(executed, "storing"):
        if shown := [output for output in cell.get("outputs", ()) if "data" in output]:
            cell.source, cell.outputs = LEFT_OUT, shown
            cell.metadata.tags.append("remove-input")  # the site then shows the outputs alone
        else:
            executed.cells.remove(cell)


def _tidy(executed: nbformat.NotebookNode, home: str) -> None:
    """Remove clock times, progress bars and this machine's paths; point links back ``home``."""
    executed.metadata = {key: executed.metadata[key] for key in ("kernelspec", "language_info")}
    for number, cell in enumerate(executed.cells):
        cell.id = f"cell-{number}"
        cell.metadata = {"tags": tags} if (tags := cell.metadata.get("tags")) else {}
        if cell.cell_type == "markdown":
            cell.source = re.sub(r"\]\((?![a-z]+:|#)(?=[\w./-]+[)#])", f"]({home}/", cell.source)
        if cell.cell_type != "code":
            continue
        for shown in list(cell.outputs):
            if shown.get("name") == "stderr":  # warnings name files: the log is the place for them
                if "\r" not in shown.text:
                    print(shown.text, end="", file=sys.stderr)
                cell.outputs.remove(shown)
            elif "application/vnd.jupyter.widget-view+json" in shown.get("data", ()):
                cell.outputs.remove(shown)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m compendium.run", description=__doc__)
    parser.add_argument("notebook", type=Path)
    parser.add_argument("section", nargs="?", help="of params.yaml; without it, a short run")
    parser.add_argument("--output", type=Path, help="build/NAME, or paper_figures/NAME under DVC")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()
    name = args.section.replace(".", "/") if args.section else args.notebook.stem
    output = args.output or Path("paper_figures" if "DVC_STAGE" in os.environ else "build", name)
    try:
        if not all("=" in change for change in args.set):
            raise ValueError("--set takes KEY=VALUE, as in --set tau=0.5.")
        lines = "\n".join(change.replace("=", ": ", 1) for change in args.set)
        run(args.notebook, output, args.section, **(params.parse(lines, "--set") or {}))
    except (ValueError, FileNotFoundError, papermill.PapermillExecutionError) as error:
        sys.exit(f"{args.notebook}: {error}")
    print(f"{args.notebook} -> {output}")


if __name__ == "__main__":
    main()
