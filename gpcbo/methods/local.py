"""Refinement within one basin: what its two models, of the cost and of a residual, share.

Agents sit close to the consensus, one along each direction of the learned covariance. The next
consensus is the affine combination of them that a model of their values prefers, under the bounds
and the linearised constraints. Smooth modes come first; finer ones join when those are spent.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpcbo.methods.base import Task, Values
from gpcbo.methods.batch import Batch, best_of, evaluate, rms
from gpcbo.methods.quadratic import constrained_step

MARGIN = 1e-5  # room left at the bounds for the agents, relative to the scale
_ENTRIES = 12_000_000  # the largest array of modes by nodes, or by residuals, that a model may hold
_CHUNK = 128
_LENGTHS = 2.0 ** np.array([0, 3, 2, 1, 0.5, -0.5, -1, -1.5, -2, -3, -4, -5, -6, -8, -10, -13])


@dataclass(frozen=True)
class Local:
    at: Batch  # the consensus
    scale: float  # a typical size of the function's features
    least: float  # a floor for the scale
    modes: int  # how many are in use
    penalty: np.ndarray  # each constraint's weight in the merit of a trial step
    ceiling: float  # the largest violation that a trial step may have
    feasible: bool  # whether the consensus meets the constraints
    reach: float = 0.0  # the root mean square of the model's last step
    age: int = 0  # iterations with these modes
    gained: float = 0.0  # what they have lowered the merit by
    quiet: int = 0  # iterations in a row that added little to that
    coarse: bool = True  # whether these are still the first modes
    done: bool = False


@dataclass(frozen=True)
class Move:
    """The outcome of one search along a model's step."""

    to: Batch  # the old consensus, if nothing was better
    step: np.ndarray  # in the model's directions
    penalty: np.ndarray
    gain: float
    promised: float
    size: float  # the root mean square of the model's full step


def begin(at: Batch, swarm: Batch, least: float, modes: int, task: Task) -> Local:
    """Start at the best agent of a swarm, moved off the bounds if it touches them."""
    box, scale = task.box, max(rms(at.x - task.gp.mean.ravel()), least)
    if box.active and box.slack(at.x[0]).min() < MARGIN * scale:
        room = np.minimum(MARGIN * scale, (box.upper - box.lower) / 4)
        inside = evaluate(task, np.clip(at.x, box.lower + room, box.upper - room))
        at = inside if np.isfinite(inside.cost) else at
    seen = table(swarm.values)[np.isfinite(swarm.values.cost), 1:]
    ceiling = 2 * misses(table(at.values), at)[0] + task.constraint_tol
    ceiling += seen.std(axis=0) if len(seen) else 0.0
    return Local(
        at,
        scale,
        least,
        min(modes, most_modes(at, task)),
        0 * ceiling,
        float(ceiling.max(initial=0.0)),
        _feasible(at, task),
    )


def _feasible(at: Batch, task: Task) -> bool:
    return bool(at.values.violation[0] <= task.constraint_tol)


def most_modes(at: Batch, task: Task) -> int:
    """How many of the GP's modes fit in memory."""
    columns = sum(part.size for part in vars(at.values).values())
    return max(1, min(len(task.gp.modes), _ENTRIES // max(task.gp.size, columns)))


def finest(local: Local, task: Task) -> bool:
    """Whether this is the last stage: all modes are in, and the basin has been entered."""
    return not local.coarse and local.modes == most_modes(local.at, task)


def span(factor: np.ndarray, task: Task) -> np.ndarray:
    """Rows of mode coordinates as functions, flat where the bounds leave no room."""
    functions = factor @ task.gp.modes[: factor.shape[1]]
    if task.box.active:
        functions[:, ~task.box.movable] = 0
    return functions


def table(values: Values) -> np.ndarray:
    """Cost and constraints side by side, with NaN for an agent that failed."""
    rows = np.hstack([values.cost[:, None], values.equal, values.below])
    rows[~np.isfinite(values.cost)] = np.nan
    return rows


def misses(rows: np.ndarray, at: Batch) -> np.ndarray:
    """How far each constraint is violated, from rows of ``table``."""
    split = 1 + at.values.equal.size
    return np.hstack([np.abs(rows[:, 1:split]), np.maximum(rows[:, split:], 0)])


def within_bounds(local: Local, task: Task, directions: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Shorten the distances ``h`` so that agents on either side stay within the bounds."""
    if not task.box.active:
        return h
    slack = np.maximum(task.box.slack(local.at.x[0]), 1e-4 * MARGIN * local.scale)
    return 1 / np.maximum(1 / h, (np.abs(directions) / slack).max(axis=1))


def probe(local: Local, task: Task, directions: np.ndarray, h: np.ndarray) -> Values:
    """Evaluate one agent along each direction, a few at a time to spare memory."""
    pieces = [
        evaluate(task, local.at.x + h[i : i + _CHUNK, None] * directions[i : i + _CHUNK]).values
        for i in range(0, len(h), _CHUNK)
    ]
    return Values(*map(np.concatenate, zip(*(vars(p).values() for p in pieces), strict=True)))


def solve(
    local: Local,
    task: Task,
    directions: np.ndarray,
    slopes: np.ndarray,
    margin: float = MARGIN,
    values: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The step and the constraints' multipliers, for a model of unit curvature.

    ``slopes`` has a row for each direction and the columns of ``table``.
    """
    values = table(local.at.values)[0] if values is None else values
    split = 1 + local.at.values.equal.size
    equal, below = (values[1:split], slopes[:, 1:split]), (values[split:], slopes[:, split:])
    step, e, c = constrained_step(slopes[:, 0], equal, below)
    if task.box.active:
        x, box = local.at.x[0], task.box
        reach = np.linalg.norm(step) + np.linalg.norm(slopes[:, 0])
        reach = 2 * reach * np.sqrt(np.einsum("ij,ij->j", directions, directions))
        excess, columns = [below[0]], [below[1]]
        for sign, slack in ((1, box.upper - x), (-1, x - box.lower)):
            near = box.movable & (slack - margin * local.scale < reach)
            excess.append(np.minimum(margin * local.scale - slack[near], 0))
            columns.append(sign * directions[:, near])
        if len(joined := np.concatenate(excess)) > len(c):
            step, e, every = constrained_step(slopes[:, 0], equal, (joined, np.hstack(columns)))
            c = every[: len(c)]
    return step, np.concatenate([e, c])


def steady_multipliers(
    local: Local, task: Task, directions: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """The multipliers as if no constraint were violated.

    Those of the step itself grow with the model's curvature, which would then grow with them.
    """
    values = table(local.at.values)[0]
    values[1:] = np.where(misses(values[None], local.at)[0] > 0, 0.0, values[1:])
    return (
        solve(local, task, directions, slopes, values=values)[1] if values[1:].size else values[1:]
    )


def descend(
    local: Local, task: Task, directions: np.ndarray, slopes: np.ndarray, margin: float = MARGIN
) -> Move:
    """Try the model's step, and other lengths of it unless it gains what it promised."""
    x, before = local.at.x[0], table(local.at.values)
    step, multipliers = solve(local, task, directions, slopes, margin)
    penalty = np.maximum(2 * np.abs(multipliers), local.penalty / 2)

    def merit(rows: np.ndarray) -> np.ndarray:
        total = rows[:, 0]
        if penalty.size:
            missed = misses(rows, local.at)
            within = missed.max(axis=1) <= local.ceiling
            total = np.where(within, total + missed @ penalty, np.inf)
        return np.where(np.isnan(total), np.inf, total)

    start = merit(before)[0]
    promised = start - merit(before + step @ slopes)[0] - step @ step / 2
    way = step @ directions
    size = rms(way)
    if size > 10 * local.scale:  # no model is trusted that far out
        step, way = step * (10 * local.scale / size), way * (10 * local.scale / size)
    steps, trials = step[None], evaluate(task, x + way)
    after = table(trials.values)
    if not 0.9 * promised <= start - merit(after)[0] <= 1.1 * promised:
        lengths = _LENGTHS
        if task.box.active:
            ends = x + lengths[:, None] * way
            roomy = task.box.slack(ends) >= np.minimum(task.box.slack(x), margin * local.scale) / 2
            lengths = lengths[(lengths <= 1) | roomy.all(axis=1)]
        steps = lengths[:, None] * step
        if penalty.size and np.isfinite(after).all():  # bend the path to follow the constraints
            bent, _ = solve(local, task, directions, slopes, margin, after[0] - step @ slopes)
            if np.linalg.norm(bent - step) < np.linalg.norm(step):
                steps += lengths[:, None] ** 2 * (bent - step)
        trials = evaluate(task, x + steps @ directions)
        after = table(trials.values)
    best = int(merit(after).argmin())
    gain = float(start - merit(after)[best])
    to, step = (trials[best], steps[best]) if gain > 0 else (local.at, 0 * step)
    return Move(to, step, penalty, max(gain, 0.0), float(promised), size)


def record(local: Local, move: Move, task: Task) -> Local:
    """Accept a move, and count it as quiet if it adds little to what these modes have gained."""
    last = finest(local, task)
    # A wide start gains so much at first that later gains would all look small beside it.
    gained = local.gained * (0.5 if local.coarse else 1.0) + move.gain
    quiet = move.gain <= (1e-7 if last else 1e-3) * gained
    if last and task.has_residual:
        quiet &= move.gain <= 1e-6 * move.to.cost
    if last and task.box.active and task.box.slack(move.to.x[0]).min() < 2 * MARGIN * local.scale:
        quiet |= move.size < 0.1 * MARGIN * local.scale  # it only creeps along the margin
    if last and not _feasible(move.to, task):
        quiet = move.gain == 0
    return replace(
        local,
        at=move.to,
        feasible=_feasible(move.to, task),
        reach=move.size,
        scale=max(rms(move.to.x - task.gp.mean.ravel()), local.scale / 2, local.least),
        penalty=move.penalty,
        age=local.age + 1,
        gained=gained,
        quiet=local.quiet + 1 if quiet else 0,
    )


def promote(local: Local, task: Task, growth: int) -> Local:
    """Bring in finer modes, or finish if there are none."""
    most = most_modes(local.at, task)
    modes = most if 1.5 * growth * local.modes > most else growth * local.modes
    done = finest(local, task)
    return replace(local, modes=modes, age=0, gained=0.0, quiet=0, coarse=False, done=done)


def close_gap(
    local: Local, before: Local, task: Task, directions: np.ndarray, slopes: np.ndarray
) -> Local:
    """Repeat the last step from ``before``, now up to the bounds: no more agents need room."""
    if not task.box.active:
        return local
    touching = descend(before, task, directions, slopes, margin=0.0).to
    at = best_of([local.at, touching], task)
    return replace(local, at=at, feasible=_feasible(at, task))
