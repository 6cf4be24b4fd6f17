"""The order in which a reader meets the pages, after the README."""

from pathlib import Path

# A pattern with * takes the files that no other entry has taken, so a new page is never lost.
CONTENTS = {
    "The paper": [
        "notebooks/00_index.ipynb",
        "notebooks/01_gp_samples.ipynb",
        "notebooks/02_bvp_1d.ipynb",
        "notebooks/03_poisson.ipynb",
        "notebooks/04_nonlinear_poisson.ipynb",
        "notebooks/05_noise.ipynb",
        "notebooks/06_shepherd.ipynb",
        "notebooks/10_ivp_and_energy.ipynb",
        "notebooks/11_open_questions.ipynb",
    ],
    "The verdict": ["paper_figures/verdict.md", "paper_figures/summary.md"],
    "Beyond the paper": [
        "notebooks/12_variants.ipynb",
        "notebooks/07_default_method.ipynb",
        "notebooks/08_shepherd_default.ipynb",
        "notebooks/09_comparison.ipynb",
        "notebooks/[0-9]*.ipynb",
    ],
    "Your own problem": [
        "docs/own-problem.md",
        "notebooks/template.ipynb",
        "notebooks/gallery/initial_value.ipynb",
        "notebooks/gallery/robin.ipynb",
        "notebooks/gallery/periodic.ipynb",
        "notebooks/gallery/l_shape.ipynb",
        "notebooks/gallery/obstacle.ipynb",
        "notebooks/gallery/hanging_chain.ipynb",
        "notebooks/gallery/bryson_denham.ipynb",
        "notebooks/gallery/minimum_time.ipynb",
        "notebooks/gallery/receding_horizon.ipynb",
        "notebooks/gallery/pde_control.ipynb",
        "notebooks/gallery/pulse.ipynb",
        "notebooks/gallery/coefficient.ipynb",
        "notebooks/gallery/eigenvalue.ipynb",
        "notebooks/gallery/many_solutions.ipynb",
        "notebooks/gallery/*.ipynb",
        "notebooks/*.ipynb",
    ],
    "The manual": [
        "docs/interface.md",
        "docs/functions.md",
        "docs/method.md",
        "docs/variants.md",
        "docs/modal.md",
        "docs/own-method.md",
        "docs/default-method.md",
        "docs/equations.md",
        "docs/recipes.md",
        "docs/noise.md",
        "docs/inverse-problems.md",
        "docs/control.md",
        "docs/compiled.md",
        "docs/long-runs.md",
        "docs/formats.md",
        "docs/shepherd.md",
        "docs/comparison.md",
        "docs/benchmarks.md",
        "docs/pipeline.md",
        "docs/contributing.md",
        "docs/*.md",
    ],
}


def parts(root: Path, contents: dict[str, list[str]] = CONTENTS) -> dict[str, list[Path]]:
    """The files of each part of the site, in their order."""
    taken = {root / entry for entries in contents.values() for entry in entries if "*" not in entry}
    if missing := sorted(str(file.relative_to(root)) for file in taken if not file.exists()):
        raise SystemExit(f"{__file__} lists {', '.join(missing)}. Restore the file, or unlist it.")

    found: dict[str, list[Path]] = {caption: [] for caption in contents}
    for caption, entries in contents.items():
        for entry in entries:
            files = sorted(set(root.glob(entry)) - taken) if "*" in entry else [root / entry]
            found[caption] += files
            taken.update(files)
    return found
