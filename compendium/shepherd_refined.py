"""The history by which every run on the shepherd is judged: its cost at a finer time step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpcbo.problems import Shepherd

FINER = 4  # time steps in place of each, as in Shepherd.cost_refined


def refined(problem: Shepherd, controls: np.ndarray, nfev: np.ndarray) -> dict[str, np.ndarray]:
    """The cost at Δt/4 of the controls that a run had as its answer after ``nfev`` evaluations.

    No method sees these costs. They come from the compiled kernel, since a curve has many.
    """
    finer = replace(problem, steps=FINER * problem.steps)
    return {"refined": finer.cost(np.repeat(controls, FINER, axis=1)), "refined_nfev": nfev}
