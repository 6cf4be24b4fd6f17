"""Write the pages of the API reference, which autodoc fills from the docstrings."""

import inspect
from pathlib import Path
from types import ModuleType

import gpcbo

TITLES = {  # by the package in which a name is defined
    "domain": "Domains",
    "gp": "Kernels and the GP",
    "cbo": "Consensus methods",
    "solvers": "Solvers and results",
    "plot": "Plots",
    "problems": "Test problems",
}


def write(source: Path) -> list[str]:
    """Write a page for each package, with every public name. Returns the pages' addresses."""
    entries = dict.fromkeys(TITLES, "")
    for name in gpcbo.__all__:
        package = getattr(gpcbo, name).__module__.split(".")[1]
        entries[package] += _entry(gpcbo, "gpcbo", name)
    for package in "plot", "problems":
        module = getattr(gpcbo, package)
        for name in module.__all__:
            entries[package] += _entry(module, f"gpcbo.{package}", name)

    (source / "api").mkdir(parents=True)
    for package, title in TITLES.items():
        text = f"{title}\n{'=' * len(title)}\n{entries[package]}"
        (source / "api" / f"{package}.rst").write_text(text, encoding="utf-8")
    return [f"/api/{package}" for package in TITLES]


def _entry(module: ModuleType, path: str, name: str) -> str:
    kind = "class" if inspect.isclass(getattr(module, name)) else "function"
    return f"\n.. auto{kind}:: {path}::{name}\n"
