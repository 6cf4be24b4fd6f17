"""Tells a guess that is truly tiny from one that is zero up to round-off.

A guess sets the scale on which its unknown is searched. The number cannot tell whether 1e-16 is a
diffusivity or sin(π), but the cost can. A small scale is kept if the cost feels a step of that
length. Otherwise the step grows until it is felt, at most to the scale of a guess of zero.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from gpcbo.solvers.contract import Task, Values
from gpcbo.solvers.run.space import Space

SMALL = 1e-3  # of the scale of a guess of zero: every method can widen a scale by so much itself
GROWTH = 100  # from one step to the next
MOST_STEPS = 16  # a scale that would need more grows faster
REPEATS = 5  # evaluations of the base, which measure the noise
DEVIATIONS = 10  # of that noise: a smaller change may be chance
OFFSETS = (0.5, 0.05, 0.0)  # of the base from the guess, in scales: the first of finite cost counts


@dataclass(frozen=True)
class Threshold:
    """What counts as felt."""

    share: float  # a change, of the values' size; and the cost's second difference, of its first
    floor: float  # the second difference, of the cost


TO_KEEP = Threshold(share=1e-3, floor=1e-9)  # lenient, since the user may well be right
TO_STOP = Threshold(share=0.1, floor=1e-2)


def wider_scales(task: Task, is_prior: bool, fits_gp: bool) -> dict[str, float]:
    """New scales for the groups whose own the cost does not feel, by the group's number.

    Args:
        task: The problem as it was given. Its evaluations count like any others.
        is_prior: Whether a scale that the user has given is knowledge, and so must stay.
        fits_gp: Whether the method takes the function's scale from ``x0`` and the conditions.
    """
    space = task.space
    units = (space.fitted(task.x0) if fits_gp else space).unit
    largest = np.minimum(1.0, space.widths / 4)
    components = len(space.gp.kernels)
    may_grow = np.r_[
        units[:components] < space.unit[:components],
        [each.default_scale or not is_prior for each in space.parameters.values()],
    ]
    may_move = np.bincount(space.group, space.movable) > 0
    groups = np.flatnonzero(np.logical_and(may_grow, may_move) & (units < SMALL * largest)).tolist()
    if not groups:
        return {}

    centre = space.mean if task.x0 is None else task.x0
    directions = _directions(space, centre)
    for offset in OFFSETS:  # away from the guess, where a factor of the unknown may vanish
        base = space.repair(centre + offset * units @ directions)
        if task.evaluate(base[np.newaxis]).cost[0] < math.inf:
            break
    else:
        return {}

    scales = {}
    for is_retry in False, True:  # one unknown may be felt only once another has left zero
        is_last_try = is_retry or len(groups) == 1
        unfelt = []
        for group in groups:
            ray = _Ray(task, base, directions[group])
            step, base = ray.least_felt(units[group], largest[group])
            if step == math.inf and not is_last_try:
                unfelt.append(group)
            elif step > units[group]:
                is_small = step < SMALL * largest[group]
                scales[str(group)] = float(step if is_small else largest[group])
        groups = unfelt
    return scales


def rescaled(space: Space, scales: Mapping[str, float]) -> Space:
    """The space with the scales that `wider_scales` found."""
    gp = space.gp
    kernels = list(cast(Any, gp.kernels))
    parameters = dict(space.parameters)
    for key, scale in scales.items():
        group = int(key)
        if group < len(kernels):
            variance = math.nextafter(scale**2, math.inf)  # exactly 1 would be fitted again
            kernels[group] = replace(kernels[group], variance=variance)
        else:
            name = list(parameters)[group - len(kernels)]
            parameters[name] = replace(parameters[name], scale=scale)
    if tuple(kernels) != gp.kernels:
        gp = gp._with(kernels, np.zeros(gp.size))
    return Space(gp, space.box, parameters)


def _directions(space: Space, centre: np.ndarray) -> np.ndarray:
    """``(groups, size)``: a draw for each component, and a sign for each parameter, of size 1."""
    draw = space.noise(1, np.random.default_rng(0))[0]  # the run's own generator is left alone
    above, below = space.upper - centre, centre - space.lower
    roomier = np.where(above == below, np.copysign(1, centre), np.where(above > below, 1, -1))
    draw[space.gp.size :] = roomier[space.gp.size :]
    sizes = space.rms(draw)
    draw /= np.where(sizes > 0, sizes, 1)[space.group]
    return draw * (space.group == np.arange(len(sizes))[:, np.newaxis])


class _Ray:
    """The problem along one direction from a base."""

    def __init__(self, task: Task, base: np.ndarray, direction: np.ndarray) -> None:
        self.task = task
        self.base = base
        self.direction = direction
        values = task.evaluate(np.tile(base, (REPEATS, 1)))
        table = _table(values)
        table = table[values.cost < math.inf] if values.cost.min() < math.inf else table
        with np.errstate(all="ignore"):
            self.at_base = table[0]
            self.noise = DEVIATIONS * (table - table[0]).std(axis=0)
        # A constraint that holds with equality, as k >= 0 does at 1e-16, has no size to go by.
        self.has_size = np.abs(self.at_base) > task.constraint_tol
        self.has_size[: 1 + values.residual.shape[1]] = True

    def least_felt(self, scale: float, largest: float) -> tuple[float, np.ndarray]:
        """The first step from ``scale`` on that is felt, or ``inf``; and a point that far along."""
        count = min(MOST_STEPS, math.ceil((math.log(largest) - math.log(scale)) / math.log(GROWTH)))
        steps = np.geomspace(scale, largest, count + 1)
        reached = self.base
        tables: list[np.ndarray] = []
        for step in steps:
            points = self.task.space.repair(self.base + np.outer([step / 2, step], self.direction))
            values = self.task.evaluate(points)
            if values.cost.min() == math.inf:  # the edge of where the model holds
                return step, reached
            table = _table(values)
            tables.append(table)
            # Only the rows that depend on this unknown count: the others may have other units.
            rows = self.has_size & (np.abs(table[1] - self.at_base) > self.noise)
            if self._is_felt(tables[0], rows, TO_KEEP):
                return scale, self.base
            if values.cost[0] < math.inf:
                reached = points[0]
            if self._is_felt(table, rows, TO_STOP):
                return step, reached
        return math.inf, reached

    def _is_felt(self, table: np.ndarray, rows: np.ndarray, threshold: Threshold) -> bool:
        """Whether the residuals and constraints change, or the cost bends, over half and a step.

        The cost's own change would not do, since a constant may be added to it.
        """
        with np.errstate(all="ignore"):
            half, whole = table - self.at_base
            change = np.linalg.norm(whole[1:][rows[1:]])
            size = np.linalg.norm(self.at_base[1:][rows[1:]])
            noise = np.linalg.norm(self.noise[1:][rows[1:]])
            bend = abs(whole[0] - 2 * half[0])
            least_bend = max(
                threshold.share * abs(whole[0]), threshold.floor * abs(self.at_base[0])
            )
        changes = change > threshold.share * size + noise
        return bool(changes or least_bend + self.noise[0] < bend < math.inf)


def _table(values: Values) -> np.ndarray:
    """The cost, the residuals and the constraints, side by side."""
    return np.column_stack([values.cost, values.residual, values.equal, values.below])
