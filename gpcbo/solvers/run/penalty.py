"""The prior's part of a cost: ‖z‖² / 2, or ‖z‖² beside residuals, for the modes' weights z."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpcbo.solvers.contract import Task, Values


def penalty(z: np.ndarray, has_residual: bool) -> np.ndarray:
    """What these weights of the modes add to the cost."""
    return np.sum(z * z, axis=-1) * (1.0 if has_residual else 0.5)


def with_penalty(task: Task, sizes: list[int] | None = None) -> Task:
    """The task with the prior in its cost and any residuals. ``sizes`` gets each batch's."""
    space = task.space

    def evaluate(batch: np.ndarray) -> Values:
        values = task.evaluate(batch)
        if sizes is not None:
            sizes.append(len(batch))
        z = space.whiten(batch - space.mean)
        residual = np.hstack([values.residual, z]) if task.has_residual else values.residual
        return replace(values, cost=values.cost + penalty(z, task.has_residual), residual=residual)

    return replace(task, evaluate=evaluate, prior=True)
