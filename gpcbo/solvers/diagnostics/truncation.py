"""Whether the modes that a search has left out limit its answer.

On a large domain the modes span only some of the allowed functions. A few random steps in all nodal
values show what the others would gain: k of n directions hold about k / n of it.
"""

from __future__ import annotations

import numpy as np

from gpcbo.solvers.contract import Task, Values

PROBES = 24  # random directions, which tell the gain to within about a third
MAX_ACTIVE = 200  # constraints: each takes one more direction, and with more nothing is measured
INTERVAL = 1e-5  # of the answer's size, for the slopes along them
LENGTHS = np.geomspace(1e-9, 1, 19)  # the same, for the steps down those slopes
NOISE_MARGIN = 10  # noise levels: a smaller gain may be the luck of one among so many steps
SMOOTH_MODES = 8  # for each group, in the draws that measure how the cost responds
SMOOTH_DRAWS = 8
SMOOTH_STEP = 0.1  # of the answer's size: the cost is still about a parabola there
MIN_SIZE = 1e-4  # of the prior's deviation, for an answer that is zero
MIN_FEATURES = 0.1  # the same for one at the mean, whose own size may be a mere offset
# Of the cost's rise under a change of the answer's own size. It stands for an error of 0.3 %.
NEGLIGIBLE = 1e-5
ENDED = "The search has ended."  # a method's ``stop``, in place of any claim of convergence


def missed_gain(
    x: np.ndarray, modes: int, noise: float, task: Task, rng: np.random.Generator
) -> tuple[float, bool]:
    """Estimate the cost that is left outside the leading ``modes``, and say whether it matters.

    Under a prior only the GP's other modes count, since it rules out what lies beyond them.
    """
    space = task.space
    left_out = len(space.modes) - modes if task.prior else space.unknowns - modes
    if not left_out:
        return 0.0, False
    here = task.evaluate(x[None])
    active = np.r_[np.ones(here.equal.size, bool), here.below[0] > -task.constraint_tol]
    if active.sum() > MAX_ACTIVE:
        return 0.0, False
    features = np.maximum(space.rms(x - space.mean), MIN_FEATURES * space.unit)
    size = np.clip(space.rms(x), MIN_SIZE * space.unit, features)[space.group]

    def changes(steps: np.ndarray) -> np.ndarray:
        """Of the cost and the active constraints; NaN where a step failed."""
        there = task.evaluate(space.repair(x + steps))
        table = _table(there, active) - _table(here, active)
        return np.where(np.isfinite(there.cost)[:, None], table, np.nan)

    count = PROBES + int(active.sum())
    if task.prior:
        directions = _draws(space.modes[modes:], count, task, rng) * size
    else:  # a value moves by no more than its bounds allow in both senses
        room = np.minimum(size, np.minimum(x - space.lower, space.upper - x)) * space.movable
        directions = rng.standard_normal((count, space.size)) * room
    slopes = np.nan_to_num(changes(INTERVAL * directions) - changes(-INTERVAL * directions))
    multipliers = np.linalg.lstsq(slopes[:, 1:], -slopes[:, 0])[0]
    lagrangian = np.r_[1, multipliers]
    gradient = slopes @ lagrangian  # a step against it keeps the active constraints
    if not gradient.any():
        return 0.0, False
    downhill = -gradient / np.hypot.reduce(gradient) @ directions
    gain = -np.nan_to_num(changes(LENGTHS[:, None] * downhill) @ lagrangian).min()
    if gain <= NOISE_MARGIN * max(noise, float(np.spacing(abs(here.cost[0])))):
        return 0.0, False
    gain *= (left_out if task.prior else space.unknowns) / PROBES
    if task.has_residual:
        gain = min(gain, here.cost[0])

    smooth = _draws(space.modes[: SMOOTH_MODES * len(space.unit)], SMOOTH_DRAWS, task, rng)
    rises = np.abs(changes(SMOOTH_STEP * size * smooth) @ lagrangian) / SMOOTH_STEP**2
    rise = np.median(np.nan_to_num(rises, nan=np.inf))
    return float(gain), bool(gain > NEGLIGIBLE * rise)


def limited(gain: float, modes: int) -> str:
    """What a message says of an answer for which that gain matters."""
    return (
        f"The answer is limited by the {modes:,} leading modes that were searched: a step outside "
        f"them lowers the cost, and about {gain:.1g} or more is left to gain. Use fewer nodes, "
        "crowded where the answer has detail."
    )


def _table(values: Values, active: np.ndarray) -> np.ndarray:
    return np.c_[values.cost, np.c_[values.equal, values.below][:, active]]


def _draws(modes: np.ndarray, count: int, task: Task, rng: np.random.Generator) -> np.ndarray:
    """Random sums of these modes, of size 1 in each group that they move."""
    draws = rng.standard_normal((count, len(modes))) @ modes
    sizes = task.space.rms(draws)
    return draws / np.where(sizes > 0, sizes, 1.0)[:, task.space.group]
