"""What follows a step of SQP: another one, finer modes, a check of convergence, or the verdict."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpcbo.solvers.contract import Task
from gpcbo.solvers.default.batch import feasible, replace
from gpcbo.solvers.default.descent import phases, probes, termination
from gpcbo.solvers.default.descent.phases import (
    LEVEL_ITERATIONS,
    STALL_STEPS,
    Descent,
    Phase,
    Status,
)
from gpcbo.solvers.default.models import polish, residuals
from gpcbo.solvers.default.models.gauss_newton import GaussNewton, Scaling
from gpcbo.solvers.default.models.quasi_newton import QuasiNewton

GAIN_MEMORY = 0.9  # the share of the recent gain that an iteration keeps: about ten steps' worth
FIRST_GAIN_MEMORY = 0.5  # less on the first level, whose early gains would dwarf all later ones


@dataclass(frozen=True)
class Progress:
    """What one step has achieved."""

    gain: float  # in the merit
    predicted_gain: float  # by the model
    long: bool = (
        False  # whether it went too far for the point to have converged, whatever it gained
    )


def after_step(
    descent: Descent, progress: Progress, task: Task, rng: np.random.Generator
) -> Descent:
    """Count the gain, and choose the next phase. A step that failed is repeated more exactly."""
    was_central = descent.iterate.central
    failed = progress.gain <= termination.NOISE_MARGIN * descent.iterate.noise_level
    memory = FIRST_GAIN_MEMORY if descent.on_first_level else GAIN_MEMORY
    descent = replace(
        descent.with_iterate(central=failed),
        remeasure_noise=failed,
        total_gain=descent.total_gain + progress.gain,
        recent_gain=descent.recent_gain * memory + progress.gain,
    )
    if descent.on_first_level or not descent.iterate.has_all_modes(task):
        return _on_coarse_level(descent, progress, failed and was_central, task)
    return _on_finest_level(descent, progress, failed, was_central, task, rng)


SLOW_GAIN = 1e-3  # of the recent gain: a step that gains less suggests that these modes are spent
# The slow steps in a row that end a coarse level:
PATIENCE_IF_PREDICTED = 3  # while the model still predicts more, and may only need to learn;
QUASI_NEWTON_PATIENCE = 2  # otherwise, for a model that one step may have misled;
GAUSS_NEWTON_PATIENCE = 1  # and for one that is measured anew at every step


def _on_coarse_level(descent: Descent, progress: Progress, stuck: bool, task: Task) -> Descent:
    """Go to the next level once the steps are slow, or ``stuck`` even with central differences."""
    tolerance = termination.gain_tolerance(descent.iterate, descent.total_gain)
    slow_gain = SLOW_GAIN * descent.recent_gain
    descent = descent.counted(slow=progress.gain <= max(slow_gain, tolerance))
    if progress.predicted_gain > slow_gain:
        patience = PATIENCE_IF_PREDICTED
    elif descent.uses_gauss_newton:
        patience = GAUSS_NEWTON_PATIENCE
    else:
        patience = QUASI_NEWTON_PATIENCE
    if stuck or descent.slow_steps >= patience or descent.iterations >= LEVEL_ITERATIONS:
        return phases.next_level(phases.diagnosed(descent, task), task)
    return descent


TRUNCATED_TOL = 0.05  # of the recent gain, if not all modes fit: less than the missing ones would
NO_PREDICTION = 1e-6  # of the tolerance: a model that predicts less has nothing more to try


def _on_finest_level(
    descent: Descent,
    progress: Progress,
    failed: bool,
    was_central: bool,
    task: Task,
    rng: np.random.Generator,
) -> Descent:
    """Go on while the steps gain, and otherwise to the next check of convergence."""
    iterate = descent.iterate
    gauss_newton = descent.uses_gauss_newton
    tolerance = termination.gain_tolerance(iterate, descent.total_gain)
    truncated = iterate.modes < task.space.unknowns and descent.iterations > 1
    if truncated:
        tolerance = max(tolerance, TRUNCATED_TOL * descent.recent_gain)

    if iterate.noise.rounded and not gauss_newton and descent.recent_gain > tolerance:
        # Rounding makes the tolerance so loose that many steps together must fall below it.
        return phases.to_sqp(descent.with_iterate(central=True))
    if progress.gain > tolerance or progress.long:
        if gauss_newton and descent.iterations >= LEVEL_ITERATIONS and not iterate.noise.random:
            # Gauss-Newton is slow where residuals stay large, and BFGS learns what it leaves out.
            descent = phases.with_new_model(descent, task)
        return phases.to_sqp(descent)

    if descent.phase == Phase.FINAL_CHECK:
        check = termination.FinalCheck(progress.predicted_gain, tolerance)
        return _after_final_check(descent, check, task, rng)
    if descent.phase == Phase.SQP and not truncated:
        exhausted = failed or progress.predicted_gain <= NO_PREDICTION * tolerance
        if not exhausted and descent.slow_steps < STALL_STEPS:
            return descent.counted(slow=True)
        # Gauss-Newton has just measured its model, so it needs the first check only if in doubt.
        in_doubt = progress.predicted_gain > tolerance and not was_central
        if not gauss_newton or in_doubt:
            return phases.to_first_check(descent)
    return phases.to_final_check(descent, task)


def _after_final_check(
    descent: Descent, check: termination.FinalCheck, task: Task, rng: np.random.Generator
) -> Descent:
    """Neither check found a gain. Probe for what their models cannot see, and ask for a verdict."""
    iterate, model = descent.iterate, descent.model
    assert isinstance(model, QuasiNewton)
    if not feasible(iterate.point, task):
        return phases.to_restoration(phases.to_sqp(descent))
    if iterate.noise.staircase != iterate.noise.staircase_before:
        # On one line, kinks may pass for rounding by chance. That would loosen the tolerance.
        return phases.to_final_check(descent, task)

    smooth, nearby = probes.neighbourhood(iterate, task, rng)
    gradient = np.linalg.solve(model.factor, model.slopes[:, 0])
    far = probes.long_steps(iterate, gradient, task)
    to_beat = iterate.cost - check.tolerance
    if far.cost < to_beat - iterate.constraint_allowance(task.constraint_tol):
        return phases.jumped(descent, far, task)
    if not task.has_constraints and nearby.cost < to_beat:  # it is a saddle
        return phases.to_sqp(descent.with_iterate(point=nearby))
    if not smooth:
        begun = polish.begin(iterate, model, task)
        return replace(descent, phase=Phase.NONSMOOTH, model=None, polish=begun)
    descent = phases.rediagnosed(descent, task)
    status = termination.judge(descent, check, task)
    return phases.ended(replace(descent, tolerance=check.tolerance), status)


def after_newton_step(descent: Descent, model: GaussNewton, reduction: float) -> Descent:
    """Go on while a sum of squares falls. The modes then have to show that it is a minimum."""
    if reduction > termination.LEAST_REDUCTION and descent.iterations < LEVEL_ITERATIONS:
        return descent
    descent = replace(descent, iterations=0, remeasure_noise=True)
    if model.balanced:  # there is no root, and the weights would move the minimum
        return replace(descent, model=replace(model, scaling=Scaling.PLAIN))
    return phases.to_sqp(descent)


SLOW_REDUCTION = 0.1  # of a sum of squares that should vanish: a step that removes less is slow
NEWTON_REDUCTION = 0.3  # the same once the smooth modes have converged, when a root would be near
BALANCED_PATIENCE = 2  # slow steps in a row with all modes in, after which there is no root here


def after_balanced_step(
    descent: Descent, model: GaussNewton, reduction: float, task: Task
) -> Descent:
    """What follows a step that removed the share ``reduction`` of the balanced sum of squares."""
    finest = descent.iterate.has_all_modes(task)
    overdue = descent.iterations >= LEVEL_ITERATIONS
    surplus = descent.iterate.point.values.residual.size > descent.directions(task)
    decides = finest and descent.needs_root and surplus
    if decides and residuals.is_surplus_root(descent.iterate, model, task):
        status = termination.judge(descent, termination.SurplusRoot(reduction), task)
        if status != Status.RUNNING:
            return phases.ended(phases.as_root(descent, task), status)
        if not overdue:
            return descent

    root_is_near = finest and not descent.on_first_level and descent.phase != Phase.NEWTON
    expected = NEWTON_REDUCTION if root_is_near else SLOW_REDUCTION
    failed = reduction == 0
    descent = descent.counted(slow=reduction < expected)
    descent = replace(descent.with_iterate(central=failed), remeasure_noise=failed)
    patience = BALANCED_PATIENCE if finest else GAUSS_NEWTON_PATIENCE
    if descent.slow_steps < patience and not overdue:
        return descent
    if not finest:
        return phases.next_level(descent, task)
    if descent.needs_root:
        return phases.ended(descent, Status.STALLED)
    # Without a root, the weights would move the minimum, so the last level is the plain sum's.
    plain = replace(model, scaling=Scaling.PLAIN)
    return replace(descent, model=plain, level=max(descent.level, 1), iterations=0, slow_steps=0)
