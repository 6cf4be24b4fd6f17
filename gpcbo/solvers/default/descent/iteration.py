"""Begin a descent, and take one iteration of it in whichever phase it is."""

from __future__ import annotations

import numpy as np

from gpcbo.solvers.contract import Task
from gpcbo.solvers.default.batch import Batch, feasible, replace, rms
from gpcbo.solvers.default.descent import (
    averaging,
    lbfgs,
    newton,
    nonsmooth,
    phases,
    restoration,
    sqp,
    termination,
)
from gpcbo.solvers.default.descent.phases import Descent, Phase, Status
from gpcbo.solvers.default.models import quasi_newton
from gpcbo.solvers.default.models.gauss_newton import GaussNewton, Scaling
from gpcbo.solvers.default.models.iterate import Iterate, max_modes, scale_at
from gpcbo.solvers.default.models.noise import Noise
from gpcbo.solvers.default.models.quasi_newton import QuasiNewton
from gpcbo.solvers.default.models.residuals import EXACT_TOL
from gpcbo.solvers.diagnostics import truncation

MAX_SCALE_FALL = 2  # in one iteration, so that a point that passes the mean keeps its units


def begin(
    point: Batch,
    modes: int,
    noise: Noise,
    task: Task,
    cost_range: float = 0.0,
    shape: np.ndarray | None = None,
    needs_root: bool = False,
) -> Descent:
    """Start at a ``point`` of finite cost, with so many ``modes``.

    If a swarm led there, its ``shape`` and the ``cost_range`` across it give the first model.
    """
    modes = min(modes, max_modes(point, task))
    multipliers = np.zeros(point.constraint_columns.stop - 1)
    iterate = Iterate(point, scale_at(point.x[0], task), modes, noise, multipliers)
    if lbfgs.suits(task):
        return Descent(iterate, Phase.LBFGS, None, needs_root=needs_root, total_gain=cost_range)

    model: GaussNewton | QuasiNewton
    if not task.has_residual:
        model = quasi_newton.begin(iterate, cost_range or abs(point.cost), task, shape)
    elif needs_root:
        model = GaussNewton(Scaling.BALANCED)
    elif task.prior:  # the sum is a log density, whose terms are in their own units already
        model = GaussNewton(Scaling.PLAIN)
    else:
        model = GaussNewton(Scaling.AUTOMATIC)
    descent = Descent(iterate, Phase.SQP, model, needs_root=needs_root, total_gain=cost_range)
    if modes > phases.FEW_UNKNOWNS or iterate.has_all_modes(task):
        descent = phases.to_newton(descent, task)
    return descent if feasible(point, task) else phases.to_restoration(descent)


def advance(
    descent: Descent, task: Task, rng: np.random.Generator, adapt_covariance: bool = True
) -> Descent:
    """One iteration. ``adapt_covariance`` is for the swarm that finishes a kink."""
    start = descent.iterate.x
    was_running = descent.status == Status.RUNNING
    descent = replace(descent, iterations=descent.iterations + 1)
    match descent.phase:
        case Phase.LBFGS:
            descent = lbfgs.advance(descent, task)
        case Phase.NONSMOOTH:
            descent = nonsmooth.advance(descent, task, rng, adapt_covariance)
        case Phase.RESTORATION:
            descent = restoration.advance(_with_known_noise(descent, task, rng), task)
        case Phase.NEWTON:
            descent = newton.advance(_with_known_noise(descent, task, rng), task, rng)
        case Phase.SQP | Phase.FIRST_CHECK | Phase.FINAL_CHECK:
            descent = sqp.advance(_with_known_noise(descent, task, rng), task, rng)

    end = descent.iterate.x
    if descent.iterate.noise.random and not descent.averaged:
        descent = averaging.with_mean_cost(descent, task)
    scale = np.maximum(scale_at(end, task), descent.iterate.scale / MAX_SCALE_FALL)
    iterate = replace(descent.iterate, scale=scale)
    descent = replace(descent, iterate=iterate, step_size=rms(end - start) or descent.step_size)
    if termination.has_diverged(iterate, task):
        status = Status.UNBOUNDED if feasible(iterate.point, task) else Status.INFEASIBLE
        return phases.ended(descent, status)
    if was_running and descent.status in (Status.CONVERGED, Status.STALLED):
        return _unless_limited(descent, task, rng)
    return descent


SHARE_OUTSIDE = 1e-2  # of a sum of squares: if other modes remove this much, a root may lie there


def _unless_limited(descent: Descent, task: Task, rng: np.random.Generator) -> Descent:
    """A descent that has ended, with the status LIMITED if that is for want of modes."""
    iterate = descent.iterate
    modes = descent.directions(task)
    gain, matters = truncation.missed_gain(iterate.x, modes, iterate.noise_level, task, rng)
    if descent.needs_root and not _is_nearly_exact(descent):
        matters = gain > SHARE_OUTSIDE * iterate.cost
    return replace(descent, status=Status.LIMITED, missed_gain=gain) if matters else descent


def _is_nearly_exact(descent: Descent) -> bool:
    return descent.status == Status.CONVERGED and descent.diagnosis.relative_residual <= EXACT_TOL


def _with_known_noise(descent: Descent, task: Task, rng: np.random.Generator) -> Descent:
    """Measure the noise if that is due. Random noise is measured before every model."""
    if descent.remeasure_noise or descent.iterate.noise.random:
        return sqp.with_measured_noise(descent, task, rng)
    return descent
