"""The data near one function, as a linear model with white noise in the weights ``z`` of the modes.

Residuals give the model by their Jacobian. A cost gives it by its gradient and Hessian, so that a
constant in the cost does not matter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpcbo.solvers.contract import Task, Values
from gpcbo.solvers.default.batch import EPS, inverse
from gpcbo.solvers.default.models.differences import MAX_BATCH
from gpcbo.solvers.run.space import Space

COST_MODES = 48  # in the model of a cost, whose Hessian takes half their square in evaluations
RESIDUAL_MODES = 256  # in that of residuals, where each takes one evaluation
STEPS = 10.0 ** np.arange(-4, 7)  # to try for the differences, in the prior's standard deviations
MODEST_STEP = 0.1  # a longer one is taken only while the data pull further,
PULL = 1.0  # which is to say that χ² could fall by more than this along the line
STEPS_IN_BOUNDS = 20  # at least, so that the probes fit between the bounds
ROUND_OFF = 100 * EPS  # of the size of χ² or of a residual, after a simulator's many operations


@dataclass(frozen=True)
class Linearisation:
    """Independent readings of the leading modes: ``readings = strengths * (axes @ z) + noise``.

    The noise is standard normal. The finer modes are held where they are.
    """

    axes: np.ndarray  # (readings, modes): orthonormal rows
    strengths: np.ndarray  # the prior's standard deviation over the noise's, the largest first
    readings: np.ndarray
    floor: float  # the χ² that is left when all readings are met
    spare: int  # the residuals that make up that floor; 0 for a cost, which does not show them

    @property
    def modes(self) -> int:
        return self.axes.shape[1]

    def chi_square(self, z: np.ndarray) -> float:
        """What the model predicts for these weights."""
        misfit = self.strengths * (self.axes @ z[: self.modes]) - self.readings
        return float(self.floor + misfit @ misfit)

    def moved(self, z: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The weights ``z``, moved to these positions along the first axes."""
        axes = self.axes[: len(positions)]
        step = (positions - axes @ z[: self.modes]) @ axes
        return z + np.pad(step, (0, len(z) - self.modes))


def modes_in_model(task: Task) -> int:
    """How many of the leading modes the model has."""
    most = RESIDUAL_MODES if task.has_residual else COST_MODES
    return min(len(task.space.modes), len(task.space.parameters) + most)


def price(task: Task) -> int:
    """About how many evaluations a model takes."""
    count = modes_in_model(task)
    return count if task.has_residual else count * (count + 3) // 2


def group_of_modes(space: Space) -> np.ndarray:
    """The component or parameter that each mode moves most."""
    return (space.amplitudes / space.unit).argmax(axis=1)


def chi_squares(x: np.ndarray, task: Task) -> np.ndarray:
    """Minus twice the log-likelihood of each agent: the sum of squares, or twice the cost."""
    costs = np.concatenate([values.cost for values in _evaluate(x, task)])
    return costs if task.has_residual else 2 * costs


def linearise(x: np.ndarray, task: Task) -> Linearisation | None:
    """The model at ``x``, or just inside the bounds from there; ``None`` if a probe fails."""
    space = task.space
    count = modes_in_model(task)
    groups = group_of_modes(space)[:count]
    peaks = np.abs(space.modes[:count]).max(axis=1)
    shapes = space.modes[:count] / peaks[:, None]  # of one size, or round-off would hide fine ones
    steps = np.empty(count)
    for group in np.unique(groups):
        steps[groups == group] = _step(x, shapes[groups == group], group, task)
    probes = steps[:, None] * shapes
    centre = space.repair(x, margin=2 * np.abs(probes).max(axis=0))

    fitted = (_from_residuals if task.has_residual else _from_costs)(centre, probes, task)
    if fitted is None:
        return None
    jacobian, residual, floor = fitted
    left, strengths, axes = np.linalg.svd(jacobian * peaks / steps, full_matrices=False)
    misfit = left.T @ residual
    z = space.whiten(centre - space.mean)[:count]
    spare = len(residual) - len(strengths)
    floor += np.sum((residual - left @ misfit) ** 2)
    return Linearisation(axes, strengths, strengths * (axes @ z) - misfit, float(floor), spare)


def _step(x: np.ndarray, shapes: np.ndarray, group: int, task: Task) -> float:
    """A step for one group's differences: about as long as the data alone would allow."""
    space = task.space
    direction = (1 / np.arange(1, len(shapes) + 1)) @ shapes  # mostly smooth, with some of each
    direction /= np.abs(direction).max()
    longest = space.widths[group] / STEPS_IN_BOUNDS
    step = min(STEPS[0] * space.unit[group], longest)
    for share in STEPS:
        trial = min(share * space.unit[group], longest)
        centre = space.repair(x, margin=trial * np.abs(direction))
        line = centre + np.outer([-trial, 0, trial], direction)
        behind, here, ahead = values = chi_squares(line, task)
        if not np.isfinite(values).all():
            break
        step = trial
        slope = (ahead - behind) / 2
        curvature = abs(ahead - 2 * here + behind)
        round_off = ROUND_OFF * abs(here)
        pulls = abs(slope) > round_off and slope**2 / 2 > PULL * (curvature - round_off)
        if curvature >= 1 or step == longest or (share >= MODEST_STEP and not pulls):
            break
    return step


Fit = tuple[np.ndarray, np.ndarray, float]  # χ² ≈ ‖Jacobian @ probes' weights + residual‖² + floor


def _from_residuals(centre: np.ndarray, probes: np.ndarray, task: Task) -> Fit | None:
    """Forward differences of the residuals."""
    batches = _evaluate(np.vstack([centre, centre + probes]), task)
    if not all(np.isfinite(values.cost).all() for values in batches):
        return None
    residuals = np.vstack([values.residual for values in batches])
    return (residuals[1:] - residuals[0]).T, residuals[0], 0.0


def _from_costs(centre: np.ndarray, probes: np.ndarray, task: Task) -> Fit | None:
    """Residuals whose squares have the cost's gradient and, up to its signs, its Hessian."""
    count = len(probes)
    on_axes = chi_squares(centre + np.vstack([0 * centre, probes, -probes]), task)
    if not np.isfinite(on_axes).all():
        return None
    here = on_axes[0]
    ahead, behind = np.split(on_axes[1:] - here, 2)
    hessian = np.diag(ahead + behind)
    for i in range(1, count):
        pairs = chi_squares(centre + probes[i] + probes[:i], task) - here
        hessian[i, :i] = hessian[:i, i] = pairs - ahead[i] - ahead[:i]
    if not np.isfinite(hessian).all():
        return None

    curvatures, directions = np.linalg.eigh(hessian / 2)
    resolved = np.abs(curvatures) > ROUND_OFF * np.abs(on_axes).max()
    roots = np.sqrt(np.abs(curvatures[resolved]))
    directions = directions.T[resolved]
    gradient = (ahead - behind) / 2
    residual = directions @ gradient / 2 * inverse(roots)
    return roots[:, None] * directions, residual, here - residual @ residual


def _evaluate(x: np.ndarray, task: Task) -> list[Values]:
    """The values of these agents, each moved within the bounds, in batches of a usual size."""
    batches = np.split(x, range(MAX_BATCH, len(x), MAX_BATCH))
    return [task.evaluate(task.space.repair(batch)) for batch in batches]
