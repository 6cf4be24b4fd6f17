"""Evaluations around a stationary point, for what no model shows: kinks, saddles, faint slopes."""

from __future__ import annotations

import numpy as np

from gpcbo.solvers.contract import Task
from gpcbo.solvers.default.batch import Batch, best_of, evaluate, feasible, inverse
from gpcbo.solvers.default.models.iterate import Iterate
from gpcbo.solvers.diagnostics import unfelt

DIRECTIONS = 4  # random ones; each costs four evaluations, and may miss a kink or a saddle
RADIUS = 1e-3  # of the point's size: near enough for a smooth cost to be a parabola
MIN_SIZE = 1e-3  # of the scale, so that a small point's probes rise above the round-off
ZERO_SIZE = 1e-7  # of the scale: a smaller point has no size of its own, and takes the scale
# Second differences over two distances, 8 apart, have a ratio of 64 on a parabola, 8 on a kink and
# 1 on noise.
DISTANCE_RATIO = 8
SMOOTH_RATIO = 30
MIN_CURVATURE_SIGNAL = 300  # noise levels: below it, the nearer differences are noise alone


def neighbourhood(iterate: Iterate, task: Task, rng: np.random.Generator) -> tuple[bool, Batch]:
    """Whether the cost is smooth around the point, and the best point seen there.

    Slopes say nothing at a kink, nor at the edge of the finite costs.
    """
    outer = _random_steps(iterate, task, rng)
    inner = outer / DISTANCE_RATIO
    around = evaluate(task, iterate.x + np.concatenate([outer, -outer, inner, -inner]))
    lagrangian = np.r_[1, iterate.multipliers]
    rises = (around.table - iterate.point.table)[:, : len(lagrangian)] @ lagrangian
    second_differences = rises.reshape(2, 2, DIRECTIONS).sum(axis=1)
    far, near = np.abs(second_differences).sum(axis=1)
    smooth = far >= SMOOTH_RATIO * near or far <= MIN_CURVATURE_SIGNAL * iterate.noise_level
    points = [iterate.point, *(around[i] for i in range(len(rises)))]
    return bool(smooth), best_of(points, task)


def _random_steps(iterate: Iterate, task: Task, rng: np.random.Generator) -> np.ndarray:
    """Short steps that can be taken in both senses without crossing a bound."""
    space = task.space
    x, scale = iterate.x, iterate.scale
    weights = rng.standard_normal((DIRECTIONS, iterate.modes)) / iterate.metric(task)
    steps = weights @ space.modes[: iterate.modes]
    magnitude = iterate.magnitude(task)
    size = np.clip(magnitude, MIN_SIZE * scale, scale)
    size = np.where(magnitude > ZERO_SIZE * scale, size, scale)
    steps *= (RADIUS * size * inverse(space.rms(steps)))[:, space.group]
    if not space.limited.any():
        return steps
    slack = np.minimum(x - space.lower, space.upper - x)
    free = slack > 2 * np.abs(steps).max(axis=0)
    forward = space.repair(x + steps * free) - x
    backward = space.repair(x - forward) - x
    return (forward - backward) / 2


EXPANSION = 8  # from one long step to the next: more needs fewer rounds, and overshoots sooner
MAX_EXPANSIONS = 20  # which span 18 decades
CLEAR_GAIN = 30  # noise levels: a gain that a long step cannot owe to noise


def long_steps(iterate: Iterate, gradient: np.ndarray, task: Task) -> Batch:
    """The best point on ever longer steps down the ``gradient`` in the modes, a group at a time.

    A group whose answer is far larger than its scale has slopes too faint to show beside another's.
    """
    best = iterate.point
    if task.prior:  # which rules out such an answer
        return best
    space = task.space
    downhill = -(gradient / iterate.metric(task) ** 2) @ space.modes[: iterate.modes]
    steps = downhill * (iterate.scale * inverse(space.rms(downhill)))[:, None]
    steps *= space.group == np.arange(len(iterate.scale))[:, None]
    for count in range(MAX_EXPANSIONS):
        trials = evaluate(task, iterate.x + steps)
        if count == 0 and (far := _beyond_a_plateau(iterate, trials, task)):
            return far
        found = best_of([trials[i] for i in range(len(steps))], task)
        if not feasible(found, task) or found.cost >= best.cost - CLEAR_GAIN * iterate.noise_level:
            break
        best = found
        steps = EXPANSION * steps
    return best


def _beyond_a_plateau(iterate: Iterate, trials: Batch, task: Task) -> Batch | None:
    """A lower point that the slopes cannot show, in a group whose trial has left the cost as is."""
    groups = np.flatnonzero(unfelt.is_faint(trials.values.cost, iterate.cost, iterate.noise_level))
    x = unfelt.lower_point(iterate.x, iterate.cost, iterate.noise_level, groups, task)
    return None if x is None else evaluate(task, x[np.newaxis])
