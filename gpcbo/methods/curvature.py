"""Refine a basin from costs alone, by learning the covariance that makes it round.

Differences between agents give slopes along the covariance's directions, and mirrored pairs give
curvatures. The directions are rescaled and made conjugate by the factored BFGS update (Powell 1987,
Coope 1989), damped as in Powell (1978). The agents' distance follows the cost's noise, which is
measured as in Moré and Wild (2011).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpcbo.methods import local as shared
from gpcbo.methods.base import Task
from gpcbo.methods.batch import EPS, Batch, amplitudes, evaluate, rms
from gpcbo.methods.local import Local


@dataclass(frozen=True)
class Curvature:
    factor: np.ndarray  # (modes, modes): rows are directions in which the curvature is about 1
    step: np.ndarray  # the last one, in those directions
    slope: np.ndarray  # the Lagrangian's, before that step
    multipliers: np.ndarray
    stride: float  # the length of a typical recent step
    noise: float = 0.0  # in the cost
    mirrored: bool = True  # whether the next agents come in pairs


def begin(local: Local, factor: np.ndarray, contrast: float, task: Task) -> Curvature:
    """Start from a swarm's noise ``factor``, across which costs differ by ``contrast``."""
    stride = float(np.sqrt(contrast)) or 1.0
    factor = factor[: local.modes, : local.modes]
    sizes = amplitudes(task.gp.modes[: local.modes])
    largest = (factor.diagonal() * sizes).max()
    factor = (factor + np.diag(1e-4 * largest / sizes)) / stride  # no mode too faint to probe
    return Curvature(factor, np.zeros(0), np.zeros(0), 0 * local.penalty, stride)


def advance(local: Local, model: Curvature, task: Task) -> tuple[Local, Curvature, Batch]:
    """Probe around the consensus, update the directions, and step."""
    factor = _extend(model.factor, local.modes, task)
    directions = shared.span(factor, task)
    here = shared.table(local.at.values)[0]
    lagrangian = np.append(1.0, model.multipliers)
    noise = max(model.noise, EPS * abs(here[0]))
    mirrored = model.mirrored or local.age == 0

    sizes = np.maximum(amplitudes(directions), 1e-150)
    ratio, share = (300, 0.02) if mirrored else (3, 1e-4)
    h = np.full(local.modes, max(ratio * np.sqrt(noise), share * model.stride))
    least = (1e-9 if task.has_constraints else 1e-14) * max(local.scale, rms(local.at.x))
    h = np.minimum(np.maximum(h, least / sizes), 0.05 * local.scale / sizes)
    h = shared.within_bounds(local, task, directions, h)

    ahead = (shared.table(shared.probe(local, task, directions, h)) - here) / h[:, None]
    noise = max(_noise(local, task, h[0] * directions[0], lagrangian, noise), EPS * abs(here[0]))
    step, rise = np.zeros(local.modes), np.zeros(local.modes)
    slopes, blind = ahead.copy(), False
    if mirrored:
        behind = (here - shared.table(shared.probe(local, task, directions, -h))) / h[:, None]
        slopes = np.where(np.isnan(ahead), behind, np.where(np.isnan(behind), ahead, 0))
        slopes = np.where(np.isnan(ahead + behind), slopes, (ahead + behind) / 2)
    else:
        slopes[:, 0] -= h / 2
    slopes = np.nan_to_num(slopes)
    known = len(model.step)
    step[:known], rise[:known] = model.step, slopes[:known] @ lagrangian - model.slope

    if mirrored:
        if local.coarse and local.age == 0 and task.has_constraints:
            lagrangian[1:] = shared.solve(local, task, directions, slopes)[1]
        curvature = np.abs(np.nan_to_num((ahead - behind) @ lagrangian / h, nan=1.0))
        # A flat direction is stretched only until its step is as large as the function.
        flat = np.abs(slopes @ lagrangian) * sizes / local.scale
        floor = np.clip(10 * noise / h**2, 1e-4, 1)
        curvature = np.maximum(np.maximum(curvature, flat), floor)
        # Directions that were too short to show a curvature get another look.
        blind = local.age < 4 and bool(
            np.any((curvature <= floor) & (h * sizes < 1e-5 * local.scale))
        )
        if local.age > 0:
            curvature[(curvature > 1 / 4) & (curvature < 4)] = 1
        root = np.sqrt(curvature)
        step, rise = step * root, rise / root
        for rows in (factor, directions, slopes):
            rows /= root[:, None]
    if step @ step > 100 * noise:
        turn = _bfgs(step, rise)
        for rows in (factor, directions, slopes):
            rows += turn[:, None] * (step @ rows)

    move = shared.descend(local, task, directions, slopes)
    before, local = local, shared.record(local, move, task)
    failed = move.gain <= 3 * noise or move.size < 1e-11 * local.scale
    if (
        (failed and mirrored and not blind)
        or local.quiet >= 3
        or (local.coarse and local.age >= 40)
    ):
        if (local := shared.promote(local, task, growth=2)).done:
            last = shared.close_gap(before, task, directions, slopes).at
            best = min(local.at, last, key=lambda at: at.standing(task.constraint_tol))
            local = replace(local, at=best)
    stride = max(float(np.linalg.norm(move.step)), model.stride / 30)
    slope = slopes @ np.append(1.0, move.multipliers)
    mirrored = failed or blind or move.gain < 0.01 * move.promised
    model = Curvature(factor, move.step, slope, move.multipliers, stride, noise, mirrored)
    return local, model, move.trials


def _extend(factor: np.ndarray, modes: int, task: Task) -> np.ndarray:
    """A copy with directions for the new modes, as large as those of the finest old ones."""
    known = len(factor)
    wider = np.zeros((modes, modes))
    wider[:known, :known] = factor
    if modes > known:
        sizes = amplitudes(task.gp.modes[:modes])
        typical = np.median((np.linalg.norm(factor, axis=0) * sizes[:known])[known // 2 :])
        wider[known:, known:] = np.diag(typical / sizes[known:])
    return wider


def _noise(local: Local, task: Task, way: np.ndarray, lagrangian: np.ndarray, old: float) -> float:
    """The noise in the cost, from fourth differences along a short line."""
    line = evaluate(task, local.at.x + np.linspace(-1, 1, 8)[:, None] * way)
    noise = rms(np.diff(shared.table(line.values) @ lagrangian, 4)) / np.sqrt(70)
    return max(noise, old / 30) if noise > 0 else old


def _bfgs(step: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """The ``v`` for which ``I + step v'`` is a factor of the BFGS update of the identity."""
    square, product = step @ step, step @ rise
    if product < 0.1 * square:
        share = 0.9 * square / (square - product)
        rise, product = share * rise + (1 - share) * step, 0.1 * square
    return step / np.sqrt(product) / np.sqrt(square) - rise / product
