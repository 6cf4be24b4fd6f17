"""One iteration of sequential quadratic programming: fit a model, solve it, and search its step."""

from __future__ import annotations

import numpy as np

from gpcbo.solvers.contract import Task
from gpcbo.solvers.default.batch import feasible, norms, replace
from gpcbo.solvers.default.descent import averaging, phases, termination, transitions
from gpcbo.solvers.default.descent.phases import Descent, Phase, Status
from gpcbo.solvers.default.descent.transitions import Progress
from gpcbo.solvers.default.models import (
    gauss_newton,
    line_search,
    quasi_newton,
    residuals,
    subproblem,
)
from gpcbo.solvers.default.models.gauss_newton import GaussNewton
from gpcbo.solvers.default.models.iterate import Iterate
from gpcbo.solvers.default.models.line_search import Move
from gpcbo.solvers.default.models.noise import measure_noise
from gpcbo.solvers.default.models.quadratic import Model, Step
from gpcbo.solvers.default.models.quasi_newton import QuasiNewton

MIN_SIGNAL_TO_NOISE = 10  # of the predicted gain: below it, a line search would pick lucky samples
ROOT_CHECK_MODES = 8  # for each group: enough smooth modes to show the size of an equation's terms


def advance(descent: Descent, task: Task, rng: np.random.Generator) -> Descent:
    """Take a step, and pass what it achieved to ``transitions``."""
    model, descent = _fit(descent, task)
    step = subproblem.solve(model, descent.iterate.x, descent.iterate.trust_radius, task)
    if step is None:
        if not feasible(descent.iterate.point, task):
            return phases.to_restoration(descent)
        if descent.phase == Phase.NEWTON:
            return phases.to_sqp(descent)
        return transitions.after_step(descent, Progress(0.0, np.inf), task, rng)
    descent = descent.with_iterate(multipliers=model.least_squares_multipliers(step))

    start = descent.iterate
    squares = descent.model if isinstance(descent.model, GaussNewton) else None
    predicted_gain = model.predicted_gain(step, start.point)
    if start.noise.random and not (squares and squares.balanced):
        noise_gain = averaging.gain_from_noise(start, model, step)
        if predicted_gain < MIN_SIGNAL_TO_NOISE * noise_gain:
            return averaging.advance(descent, model, step, predicted_gain, noise_gain, task)

    move = line_search.search(start, model, step, task, squares)
    moved = line_search.after_move(start, model, step, move, task)
    descent = replace(descent.moved(move.point, move.z), iterate=moved)
    if squares and feasible(move.point, task) and residuals.is_root(moved, squares, task):
        descent = with_measured_noise(descent, task, rng)  # the last was from before the step
        status = termination.judge(descent, _root_evidence(descent.iterate, squares, task), task)
        if status != Status.RUNNING:
            return phases.ended(phases.as_root(descent, task), status)
    if squares and descent.phase == Phase.NEWTON and not descent.needs_root:
        return transitions.after_newton_step(descent, squares, reduction(move))
    if squares and squares.balanced:  # the merit is not the cost, and its weights change
        return transitions.after_balanced_step(descent, squares, reduction(move), task)
    checking = descent.phase != Phase.SQP
    progress = _progress(start, model, step, move, predicted_gain, checking, task)
    return transitions.after_step(descent, progress, task, rng)


def with_measured_noise(descent: Descent, task: Task, rng: np.random.Generator) -> Descent:
    """With the noise measured at the point or, if it is random, where the next probes will be."""
    iterate, model = descent.iterate, descent.model
    x = iterate.x
    if iterate.noise.random and isinstance(model, QuasiNewton) and model.probed:
        x = quasi_newton.random_probe(iterate, model, task, rng)  # it may grow with the cost
    magnitude = iterate.magnitude(task)
    noise = measure_noise(
        iterate.noise, x, magnitude, iterate.scale, task, rng, iterate.learning_rate
    )
    return replace(descent.with_iterate(noise=noise), remeasure_noise=False)


def _fit(descent: Descent, task: Task) -> tuple[Model, Descent]:
    """The model of the cost at the point, and the descent with what that fit has learned."""
    memory = descent.model
    if isinstance(memory, GaussNewton):
        model, memory = gauss_newton.fit(descent.iterate, memory, task)
    else:
        assert memory is not None
        model, memory = quasi_newton.fit(descent.iterate, memory, task)
    return model, replace(descent, model=memory)


def _root_evidence(iterate: Iterate, squares: GaussNewton, task: Task) -> termination.Root:
    """Measure the equations' terms again, since the step may have changed their size."""
    modes = min(iterate.modes, ROOT_CHECK_MODES * len(iterate.scale))
    smooth_only = replace(iterate, modes=modes, central=False)
    _, here = gauss_newton.fit(smooth_only, replace(squares, relative_noise=None), task)
    return termination.Root(here)


LONG_STEP = 0.3  # of the scale: a step this long has not converged, however little it gained
LONG_STEP_GAIN = 30  # noise levels that it must gain all the same, or it only drifts on a plateau
UNDERPREDICTION = 3  # a check that gains so many times its prediction had too stiff a model
OPEN_RADIUS = 1e-6  # of the scale: in a smaller trust region, a short step shows nothing
HELD_BACK_LENGTH = 2  # of the model's step: if as much was best, the radius has held it back
HELD_BACK_REDUCTION = 0.5  # what such a step is credited with: more than any that counts as slow


def _progress(
    start: Iterate,
    model: Model,
    step: Step,
    move: Move,
    predicted_gain: float,
    checking: bool,
    task: Task,
) -> Progress:
    """What a move from ``start`` counts for. One in the last digits counts for nothing."""
    negligible = termination.is_negligible(model.displacement(step.z, task), start, task)
    if negligible and start.trust_radius > OPEN_RADIUS:
        return Progress(0.0, 0.0)
    underpredicted = checking and move.gain > UNDERPREDICTION * predicted_gain > 0
    long = model.length(move.z) > LONG_STEP or underpredicted
    clear = move.gain > LONG_STEP_GAIN * start.noise_level
    return Progress(move.gain, predicted_gain, bool(long and clear))


def reduction(move: Move) -> float:
    """The share of a sum of squares that a move removed. One that was too short is not slow."""
    held_back = move.step_length >= HELD_BACK_LENGTH and norms(move.z) > LONG_STEP
    return max(move.relative_gain, HELD_BACK_REDUCTION if held_back else 0.0)
