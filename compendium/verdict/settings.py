"""Our settings in the paper's terms, and what comes of others."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from compendium.tables import spread
from compendium.verdict.measures import BVPS, Metrics, Row, accuracy, endings, error


def translated(found: Metrics) -> Iterator[Row]:
    """Each experiment's λ, τ and σ in the paper's terms, and then in ours."""
    titles = ("1-D", "1-D, pinned", "Poisson", "Poisson, pinned", "Nonlinear Poisson")
    terms = {title: found[name]["paper_terms"] for title, name in zip(titles, BVPS, strict=True)}
    for name, title in {"bvp_1d": "1-D", "poisson": "Poisson"}.items():
        terms[f"{title}, in H²"] = found[name]["paper_terms_h2"]
        for kind in "isotropic", "anisotropic":
            terms[f"Best {kind} noise, {title}"] = found["noise"][name][kind]["paper_terms"]
    for key, nu in {"cbo_nu05": 0.5, "cbo_nu25": 2.5}.items():
        terms[f"Shepherd, ν = {nu}"] = found["shepherd"]["paper_terms"][key]
    for title, each in found["ivp_and_energy"].items():
        name = title if title == "Energy" else f"{title} initial value problem"
        terms[name] = each["paper_terms"]
    for title, each in found["open_questions"]["paper_terms"].items():
        terms[f"Open questions: {title}"] = each
    for title, each in terms.items():
        theirs = [each[key] for key in ("lam", "tau", "sigma")]
        ours = [each["ours"][key] for key in ("lam", "tau", "start_scale", "noise_scale")]
        yield title, *(f"{value:.4g}" for value in theirs + ours)


def mismatched(found: Metrics) -> Iterator[Row]:
    """Runs whose σ is chosen without regard to λ and τ, and what becomes of their swarms."""
    line = found["bvp_1d"]["variants"]
    small_step = line["one_variance_small_step"]
    yield (
        "1-D, σ = 1 and τ = 0.1",
        f"The swarm [collapses](bvp_1d/collapse.png): {endings(small_step)}. The maximum error is "
        f"{error(small_step)}.",
    )
    plain = line["one_variance"]
    yield "1-D, σ = 1", f"{endings(plain)}, at a cost of {spread(plain['cost'])}."
    yield "1-D, σ = 1, in H²", f"{endings(line['one_variance_h2'])}."
    yield "1-D, σ = n, which is near the neutral size", accuracy(line["one_tuned_variance"])

    square = found["poisson"]["variants"]["one_variance"]
    yield (
        "Poisson, σ = 1",
        f"{endings(square)}, at a cost of {spread(square['cost'])}. The GP's mean costs "
        f"{found['poisson']['cost_of_the_mean']:.3g}.",
    )

    wide = found["shepherd"]["one_variance"]["start_scale"]
    yield (
        f"Shepherd, σ = {wide['scale']:g}",
        f"The spread reaches {np.median(wide['spread']):.0e} within {wide['iterations']} "
        f"iterations. The best cost at Δt is {spread(wide['best'], '.0f')}.",
    )
    narrow = found["shepherd"]["one_variance"]["noise_scale"]
    yield (
        f"Shepherd, σ = n = {narrow['scale']:.2f}",
        "The noise is right, but the first swarm is narrow. The best cost at Δt after "
        f"{narrow['iterations']} iterations is {spread(narrow['best'], '.0f')}.",
    )
