"""Stochastic approximation (Kiefer and Wolfowitz 1952), for when random noise hides a step's gain.

Near a minimum, ever smaller shares of the steps are taken without a line search, which averages the
noise out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpcbo.solvers.contract import Task
from gpcbo.solvers.default.batch import Batch, evaluate, feasible, replace
from gpcbo.solvers.default.descent import phases, termination
from gpcbo.solvers.default.descent.phases import LEVEL_ITERATIONS, Descent, Status
from gpcbo.solvers.default.models import subproblem
from gpcbo.solvers.default.models.iterate import Iterate
from gpcbo.solvers.default.models.line_search import MIN_RADIUS
from gpcbo.solvers.default.models.quadratic import Model, Step
from gpcbo.solvers.diagnostics import unfelt

DECAY = 0.35  # the learning rate falls as 1 / (DECAY * iterations): 1 would be too fast for valleys
NOISE_ALLOWANCE = 2  # times the gain that noise predicts on average, which varies from step to step
RADIUS_GROWTH = 1.5  # in each step, so that the radius recovers from one that was rejected
REJECTION_MARGIN = 4  # standard errors: a larger rise in the cost is no bad luck
WEAK_SIGNAL = 0.3  # a step with less counts as explained by noise; less would take longer to pass


@dataclass(frozen=True)
class _Estimate:
    """The mean values of repeated evaluations, and the standard error of their cost."""

    mean: Batch
    standard_error: float


def gain_from_noise(iterate: Iterate, model: Model, step: Step) -> float:
    """The gain that the model would predict at a minimum, from the noise in its gradient."""
    return model.gradient_error**2 @ (1 / (2 * step.curvature)) + iterate.noise_level


def advance(
    descent: Descent, model: Model, step: Step, predicted_gain: float, noise_gain: float, task: Task
) -> Descent:
    """Take a share of the step. That share rises again with the signal, the gain beyond noise."""
    iterate = descent.iterate
    signal = 1 - NOISE_ALLOWANCE * noise_gain / max(predicted_gain, noise_gain)
    rate = max(iterate.learning_rate / (1 + DECAY * iterate.learning_rate), signal)
    damped = replace(model, curvature=step.curvature / rate)
    z = (subproblem.solve(damped, iterate.x, iterate.trust_radius, task) or step).z

    radius = min(RADIUS_GROWTH * iterate.trust_radius, 1)
    descent = descent.with_iterate(learning_rate=rate, central=True, trust_radius=radius)
    trial = _estimate(descent.iterate, iterate.x + model.displacement(z, task), task)
    if trial is not None and not _is_worse(trial, descent, task):
        accepted = _with_estimate(descent.moved(trial.mean, z), trial)
        return _after_step(accepted, signal, task)
    radius = max(float(model.length(step.z)) / 2, MIN_RADIUS)
    rejected = descent.moved(iterate.point, 0 * z).with_iterate(trust_radius=radius)
    return _after_step(rejected, signal, task)


def with_mean_cost(descent: Descent, task: Task) -> Descent:
    """With a mean of new evaluations, since the one that chose the point is no estimate of it."""
    estimate = _estimate(descent.iterate, descent.iterate.x, task)
    return descent if estimate is None else _with_estimate(descent, estimate)


def _with_estimate(descent: Descent, estimate: _Estimate) -> Descent:
    descent = descent.with_iterate(point=estimate.mean)
    return replace(descent, averaged=True, standard_error=estimate.standard_error)


def _is_worse(trial: _Estimate, descent: Descent, task: Task) -> bool:
    """Whether the cost has clearly risen from that of a feasible point."""
    iterate = descent.iterate
    error = max(np.hypot(trial.standard_error, descent.standard_error), iterate.noise_level / 2)
    risen = trial.mean.cost > iterate.cost + REJECTION_MARGIN * error
    return risen and feasible(iterate.point, task)


def _after_step(descent: Descent, signal: float, task: Task) -> Descent:
    """Go to finer modes, or to the verdict, once noise has explained enough steps in a row."""
    descent = descent.counted(slow=signal <= WEAK_SIGNAL)
    if descent.iterate.has_all_modes(task):
        status = termination.judge(descent, termination.NoiseAlone(descent.slow_steps), task)
        if status != Status.RUNNING:
            if descent.status == Status.RUNNING and (far := _far_and_lower(descent.iterate, task)):
                descent = replace(descent.with_iterate(learning_rate=1.0), averaged=False)
                return phases.jumped(descent, far, task)
            return phases.ended(phases.diagnosed(descent, task), status)
    elif descent.slow_steps >= termination.NOISE_STEPS or descent.iterations >= LEVEL_ITERATIONS:
        return phases.next_level(descent, task)
    return descent


def _far_and_lower(iterate: Iterate, task: Task) -> Batch | None:
    """A lower point many decades away, in an unknown whose slope the noise hides."""
    groups = np.arange(len(iterate.scale))
    x = unfelt.lower_point(iterate.x, iterate.cost, iterate.noise_level, groups, task)
    return None if x is None else evaluate(task, x[np.newaxis])


SAMPLES_PER_RATE = 2  # over the learning rate: the mean gets more exact as the steps get shorter
MIN_SAMPLES = 4  # fewer would hardly give a standard error
ENOUGH_SAMPLES = 8  # to estimate their own deviation; more are taken only up to one for each mode


def _estimate(iterate: Iterate, x: np.ndarray, task: Task) -> _Estimate | None:
    """The mean of new evaluations at ``x``, or None if fewer than two are finite."""
    most = max(iterate.modes, ENOUGH_SAMPLES)
    count = int(np.clip(SAMPLES_PER_RATE / iterate.learning_rate, MIN_SAMPLES, most))
    samples = evaluate(task, np.repeat(x[None], count, axis=0))
    finite = np.isfinite(samples.values.cost)
    if finite.sum() < 2:
        return None
    parts = vars(samples.values)
    means = {name: part[finite].mean(axis=0, keepdims=True) for name, part in parts.items()}
    deviation = float(samples.values.cost[finite].std(ddof=1))
    if count < ENOUGH_SAMPLES or deviation == 0:  # pool it with the measured noise
        deviation = float(np.hypot(deviation, iterate.noise_level)) / np.sqrt(2)
    mean = Batch(samples.x[:1], replace(samples.values, **means))
    return _Estimate(mean, deviation / np.sqrt(finite.sum()))
