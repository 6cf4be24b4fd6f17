"""A search for modes of the posterior that the chains have missed, by the default method.

Chains that all sit in one of two modes agree perfectly, so no statistic of theirs can tell.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpcbo.solvers.contract import Minimum, Task, Values
from gpcbo.solvers.default import Adaptive
from gpcbo.solvers.prior import WithPrior
from gpcbo.solvers.sampling.chains import Chains
from gpcbo.solvers.sampling.target import truncated_cost
from gpcbo.solvers.storage.records import stored

BUDGET = 20_000  # evaluations, unless the method ends sooner
NEGLIGIBLE = 10.0  # a mode with a log density so much lower needs 200 times the volume for 1 %
APART = 5.0  # standard deviations of the samples, towards a mode that they have missed


@stored("sampling.Search")
@dataclass(frozen=True)
class Search:
    """A search under way, or what it has found."""

    state: Any = None  # of the default method
    spent: int = 0  # evaluations
    missed: bool = False  # whether it has found a mode that the chains have not
    done: bool = False
    revision: int | None = None  # of that method, when it made the state
    cautions: tuple[str, ...] | None = None  # of the prior, once a converged minimum was checked


def step(search: Search, chains: Chains, task: Task, rng: np.random.Generator) -> Search:
    """One iteration of the search and, if that was its last, a test of its minima."""
    sizes = []

    def evaluate(batch: np.ndarray) -> Values:
        sizes.append(len(batch))
        return task.evaluate(batch)

    method = WithPrior(Adaptive(), task.space, has_residual=False)
    posed = replace(task, evaluate=evaluate, x0=None)
    if search.revision != Adaptive.revision:  # it has not begun, or its state is out of date
        search = Search()
        state = method.start(posed, rng)
    else:
        state = method.step(search.state, posed, rng)
    report = method.report(state)
    spent = search.spent + sum(sizes)
    cautions = report.cautions if report.cautions or state.converged_level < np.inf else None
    if spent < BUDGET and not report.stop:
        return Search(state, spent, revision=Adaptive.revision, cautions=cautions)
    missed = _any_missed(report.minima, chains, task)
    return Search(spent=spent, missed=missed, done=True, cautions=cautions)


def _any_missed(minima: tuple[Minimum, ...], chains: Chains, task: Task) -> bool:
    """Whether a minimum lies apart from the samples, with a density that is not negligible."""
    z = chains.z[chains.kept].reshape(-1, chains.z.shape[-1])
    mean = z.mean(axis=0)
    # A level is minus the log of the posterior's density.
    levels = chains.costs[chains.kept].ravel() + np.sum(z * z, axis=1) / 2
    level_of_mean = truncated_cost(mean[None], task)[0] + mean @ mean / 2
    lowest = min(levels.min(), level_of_mean)
    for minimum in minima:
        point = task.space.whiten(minimum.x - task.space.mean)
        level = minimum.fun + point @ point / 2
        if level < lowest + NEGLIGIBLE and _apart(point, z, chains.law.root):
            return True
    return False


def _apart(point: np.ndarray, z: np.ndarray, root: np.ndarray) -> bool:
    """Whether a plane parts a point from all the samples ``z``, far from their mean.

    Its normal is Fisher's discriminant, C⁻¹ (point − mean), with ``root`` that of the chains' C.
    """
    mean = z.mean(axis=0)
    normal = point - mean
    normal[: len(root)] = np.linalg.solve(root, np.linalg.solve(root.T, normal[: len(root)]))
    heights = (z - mean) @ normal
    return bool((point - mean) @ normal > max(APART * heights.std(), heights.max()))
