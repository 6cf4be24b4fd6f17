"""A quadratic model of a sum of squares, from finite differences of its terms along the modes.

The terms are the residuals, or the violations of the constraints while those are being restored.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from gpcbo.solvers.contract import Task
from gpcbo.solvers.default.batch import inverse, norms, replace
from gpcbo.solvers.default.models.differences import Differences, differences
from gpcbo.solvers.default.models.iterate import Iterate
from gpcbo.solvers.default.models.quadratic import Model
from gpcbo.solvers.storage.records import stored

MAX_SIZE_RATIO = 1e6  # equations whose sizes differ by more are lost in each other's round-off
SIGNIFICANT_CHANGE = 4  # noise levels: a column that no probe changes by more has no slope
SINGULAR_TOL = 1e-15  # of the largest singular value: a smaller one is round-off


class Scaling(StrEnum):
    """How much each residual counts in the sum of squares."""

    PLAIN = "plain"  # as it comes, so that the sum is the cost
    BALANCED = "balanced"  # in units of its own terms, so that a root is found in any units
    AUTOMATIC = "automatic"  # plain, until the sizes turn out to differ by MAX_SIZE_RATIO


@stored("default.GaussNewton")
@dataclass(frozen=True)
class GaussNewton:
    """What one fit leaves for the line search, the tests for a root and the next fit."""

    scaling: Scaling = Scaling.AUTOMATIC
    relative_noise: np.ndarray | None = None  # the move along each mode that the noise would hide
    sensitivities: np.ndarray | None = None  # (groups, residuals): the response to smooth changes
    weights: np.ndarray | None = None  # of the columns of a batch's table, in the sum of squares
    columns: np.ndarray | None = None  # those of them that the model holds
    size_ratio: float = 1.0  # of the largest equation's size to the smallest
    least_singular_value: float = 0.0  # of the weighted Jacobian, for a change of one scale
    round_off: np.ndarray | float = 0.0  # of each residual, if a Jacobian in nodal values tells it

    @property
    def balanced(self) -> bool:
        return self.scaling == Scaling.BALANCED


def fit(iterate: Iterate, memory: GaussNewton, task: Task) -> tuple[Model, GaussNewton]:
    """The model of the residuals, under all the constraints."""
    found = _differentiate(iterate, memory, task)
    values = iterate.point.table[0]
    residuals = slice(iterate.point.constraint_columns.stop, None)

    sensitivities = _sensitivities(iterate, found.first[:, residuals], task)
    responsive = sensitivities.any(axis=0)
    sizes = norms(sensitivities.T * iterate.scale) + np.abs(values[residuals])
    size_ratio = 1.0
    if responsive.any():
        size_ratio = float(sizes[responsive].max() / sizes[responsive].min())
    memory = replace(memory, sensitivities=sensitivities, size_ratio=size_ratio)
    if memory.scaling == Scaling.AUTOMATIC and size_ratio > MAX_SIZE_RATIO:
        memory = replace(memory, scaling=Scaling.BALANCED)

    weights = np.zeros(len(values))
    weights[residuals] = inverse(sizes) * responsive if memory.balanced else 1.0
    enforced = np.ones(len(iterate.multipliers), bool)
    return _assemble(iterate, memory, found, weights, enforced, task)


def fit_violations(iterate: Iterate, memory: GaussNewton, task: Task) -> tuple[Model, GaussNewton]:
    """The model of the violations, each in units of its own slope.

    The inequalities that are met already stay constraints of the step.
    """
    found = _differentiate(iterate, memory, task)
    point = iterate.point
    constraints = point.constraint_columns
    weights = np.zeros(point.table.size)
    weights[constraints] = inverse(norms(found.first[:, constraints].T / iterate.metric(task)))
    enforced = point.violations(point.table[0, constraints]) == 0
    enforced[: point.equalities] = False
    model, memory = _assemble(iterate, memory, found, weights, enforced, task)
    return replace(model, equalities=0), memory


def _differentiate(iterate: Iterate, memory: GaussNewton, task: Task) -> Differences:
    """Differences along the modes, with no slopes in a column that shows only noise."""
    h = _intervals(iterate, memory) / iterate.mode_sizes(task)
    found = differences(iterate, task, task.space.modes[: iterate.modes], h)
    largest_change = np.abs(found.first * found.h[:, None]).max(axis=0)
    found.first[:, largest_change <= SIGNIFICANT_CHANGE * iterate.column_noise] = 0
    return found


def _sensitivities(iterate: Iterate, jacobian: np.ndarray, task: Task) -> np.ndarray:
    """``(groups, residuals)``: how far each residual moves under a smooth change of size 1."""
    space = task.space
    amplitudes = space.amplitudes[: iterate.modes] / space.unit
    group_shares = (amplitudes / norms(amplitudes)[:, None]).T ** 2
    smooth_change = iterate.smoothness(task) / iterate.mode_sizes(task)
    smooth_change[len(space.modes) - space.added :] = 0  # these may be as rough as noise
    responses = smooth_change[:, None] * jacobian
    return np.sqrt(group_shares @ responses**2) / iterate.scale[:, None]


def _assemble(
    iterate: Iterate,
    memory: GaussNewton,
    found: Differences,
    weights: np.ndarray,
    enforced: np.ndarray,
    task: Task,
) -> tuple[Model, GaussNewton]:
    """The model along the Jacobian's singular vectors, where its curvature is diagonal.

    The ``enforced`` constraints restrict the step. Each other column with a weight is a term.
    """
    values = iterate.point.table[0]
    constraints = iterate.point.constraint_columns
    sizes = iterate.mode_sizes(task)
    metric = iterate.metric(task)

    is_term = weights != 0
    is_term[constraints] &= ~enforced
    columns = np.flatnonzero(is_term)
    residual = (values * weights)[columns]
    noise = iterate.column_noise[columns] * weights[columns]
    jacobian = found.first[:, columns] * weights[columns] / metric[:, None]
    relative_noise = norms(noise) * inverse(norms(jacobian) * metric / sizes)

    vectors, singular = _singular_vectors(jacobian)
    factor = vectors / metric
    jacobian = vectors @ jacobian
    jacobian[singular <= SINGULAR_TOL * singular[0]] = 0

    # The gradient 2 J r is uncertain through the differences in J, and through r itself.
    slope_error = math.sqrt(2) * norms(noise * residual) / (found.h * metric)
    residual_variance = (2 * singular * norms(noise)) ** 2 / max(len(columns), 1)
    model = Model(
        factor=factor,
        lengths=np.ones(iterate.modes),
        gradient=2 * jacobian @ residual,
        curvature=2 * singular**2,
        constraints=values[constraints] * enforced,
        normals=factor @ found.first[:, constraints] * enforced,
        equalities=iterate.point.equalities,
        gradient_error=np.sqrt(vectors**2 @ slope_error**2 + residual_variance),
        jacobian=jacobian,
    )
    least = _least_singular_value(singular / norms(factor * sizes), len(columns), task)
    memory = replace(
        memory,
        relative_noise=relative_noise,
        weights=weights,
        columns=columns,
        least_singular_value=least,
    )
    return model, memory


def _singular_vectors(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A left singular vector for each mode, as rows, and the singular values."""
    modes, terms = jacobian.shape
    padded = np.pad(jacobian, [(0, 0), (0, max(modes - terms, 0))])
    vectors, singular, _ = np.linalg.svd(padded, full_matrices=False)
    singular[terms:] = 0
    return vectors.T, singular


def _least_singular_value(singular: np.ndarray, terms: int, task: Task) -> float:
    """The least one but for the zeros that values between equal bounds account for."""
    space = task.space
    if space.added:  # the directions stand for all free values, and vanish at the others
        return float(singular.min()) if terms >= len(space.free.values) else 0.0
    pinned = np.sum(~space.movable) - space.gp.fixed.sum()
    return float(np.sort(singular)[min(pinned, len(singular) - 1)])


MAX_FIRST_NOISE = 1e-3  # relative: near a root, noise over residual overstates what it hides
MIN_RELATIVE_NOISE = 1e-16  # the round-off of the point itself
FORWARD_INTERVAL = 3  # times the root of the relative noise: more trades noise for truncation
CENTRAL_INTERVAL = 2.5  # times its cube root, with the same trade
MAX_INTERVAL = 0.5  # of the scale, beyond which a difference is no slope at the point


def _intervals(iterate: Iterate, memory: GaussNewton) -> np.ndarray:
    """For each mode, where noise and truncation err alike, in units of the scale."""
    noise = memory.relative_noise
    if noise is None:
        size = norms(iterate.point.table[0, 1:]) or 1.0
        noise = np.atleast_1d(min(norms(iterate.column_noise[1:]) / size, MAX_FIRST_NOISE))
    noise = np.pad(noise, (0, iterate.modes), "edge")[: iterate.modes]
    noise = np.where(noise > 0, noise, noise.max()).clip(MIN_RELATIVE_NOISE, 1)
    if iterate.central:
        return np.minimum(CENTRAL_INTERVAL * np.cbrt(noise), MAX_INTERVAL)
    return np.minimum(FORWARD_INTERVAL * np.sqrt(noise), MAX_INTERVAL)
