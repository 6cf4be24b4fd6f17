"""What the residuals and their Jacobian say of a point: whether it is a root, and well defined."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpcbo.solvers.contract import Task
from gpcbo.solvers.default.batch import norms, rms
from gpcbo.solvers.default.models.gauss_newton import MAX_SIZE_RATIO, GaussNewton
from gpcbo.solvers.default.models.iterate import Iterate
from gpcbo.solvers.storage.records import stored

NOISE_MARGIN = 5  # noise levels: a residual within them cannot be told from zero
ROOT_TOL = 1e-12  # of the terms of each equation: their round-off, with some digits to spare
SURPLUS_TOL = 2e-3  # the same for surplus equations, which hold only to the discretisation's error
MAX_SURPLUS_SHIFT = 0.05  # of the scale: how far what is then left may be able to move the answer
EXACT_TOL = 1e-5  # a relative residual so small that the order of two sums of squares means nothing
INSENSITIVE = 0.1  # of one typical residual: a response that the fit cannot notice
ILL_SCALED_RATIO = 100 * MAX_SIZE_RATIO  # at 1e8, a square is lost in the round-off of the largest


@stored("default.Diagnosis")
@dataclass(frozen=True)
class Diagnosis:
    """The findings at a point. A cost that is no sum of squares has the defaults."""

    root: bool = False
    relative_residual: float = 0.0  # the root mean square, each as a share of its own terms
    undetermined: bool = False  # some change of the function's own size hardly shows in the cost
    ill_scaled: bool = False  # it only seems so: small residuals are lost beside large ones
    truncated: bool = False  # whether the model lacks some directions, so that no root is exact
    scale: np.ndarray | float = np.inf  # of the point at which all this was found


def diagnose(iterate: Iterate, model: GaussNewton, task: Task) -> Diagnosis:
    """The findings by a model that has been fitted."""
    residual = relative_residual(iterate, model, task)
    typical = _weighted_norm(iterate, model) / np.sqrt(iterate.point.values.residual.size)
    constrained = iterate.point.equalities or (task.has_constraints and iterate.multipliers.any())
    insensitive = bool(model.least_singular_value <= INSENSITIVE * typical)
    free = insensitive and not task.prior and not constrained
    ill_scaled = free and model.size_ratio > ILL_SCALED_RATIO and residual > SURPLUS_TOL
    return Diagnosis(
        root=residual <= EXACT_TOL and is_surplus_root(iterate, model, task),
        relative_residual=residual,
        undetermined=free and not ill_scaled,
        ill_scaled=ill_scaled,
        truncated=iterate.modes < task.space.unknowns and not task.space.added,
        scale=iterate.scale,
    )


def relative_residual(iterate: Iterate, model: GaussNewton, task: Task) -> float:
    """The root mean square of the residuals beyond their noise, each as a share of its terms."""
    assert model.sensitivities is not None
    columns = slice(iterate.point.constraint_columns.stop, None)
    noise = np.maximum(NOISE_MARGIN * iterate.column_noise[columns], model.round_off)
    residual = np.maximum(np.abs(iterate.point.table[0, columns]) - noise, 0)
    terms = norms(model.sensitivities.T * iterate.magnitude(task)) + residual
    return rms(residual / np.where(terms > 0, terms, 1.0))


def is_root(iterate: Iterate, model: GaussNewton, task: Task) -> bool:
    """Whether every equation holds to round-off or to its noise, whatever its units."""
    assert model.sensitivities is not None
    return bool(model.sensitivities.any()) and relative_residual(iterate, model, task) <= ROOT_TOL


def is_surplus_root(iterate: Iterate, model: GaussNewton, task: Task) -> bool:
    """Whether a least sum of squares misses zero only because there are equations to spare.

    An equation at every node, together with conditions, has no exact root. What is left must be
    tiny, and too little to move the answer: at a fold it is not, since the Jacobian is singular.
    """
    equations = iterate.point.values.residual.size
    return (
        iterate.modes < equations < 2 * task.space.unknowns
        and relative_residual(iterate, model, task) <= SURPLUS_TOL
        and _weighted_norm(iterate, model) <= MAX_SURPLUS_SHIFT * model.least_singular_value
    )


def _weighted_norm(iterate: Iterate, model: GaussNewton) -> float:
    assert model.weights is not None
    return float(norms(iterate.point.table[0] * model.weights))
