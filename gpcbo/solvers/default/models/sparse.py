"""The residuals' Jacobian in nodal values, from few evaluations, if each residual sees few values.

Values that share no residual get one colour, and are moved together.
Which residual sees which value is found the same way, for ever smaller blocks of nearby nodes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gpcbo.solvers.contract import Task
from gpcbo.solvers.default.batch import EPS, evaluate, replace
from gpcbo.solvers.default.models.differences import differences
from gpcbo.solvers.default.models.iterate import MAX_ENTRIES, Iterate
from gpcbo.solvers.storage.records import stored

FIRST_BLOCKS = 32  # each is probed alone: enough to tell a stencil from an integral
SPLIT = 4  # blocks that each becomes in the next round: 2 takes as many probes, in more rounds
LOCAL_SHARE = 1 / 3  # of the first blocks: if most residuals see more, the Jacobian is not sparse
MAX_WIDE = 16  # residuals that a round may leave out, such as a normalisation by an integral,
WIDE_RATIO = 2  # if they see this many times the blocks that any other does,
WIDE_BLOCKS = 24  # and more than a stencil's, even where it meets a condition on a derivative
PATTERN_INTERVAL = 1e-3  # of the scale: long, so that a faint dependence shows
NOISE_MARGIN = 10  # noise levels: a smaller response is none. So is one below this share
FAINT = 1e-9  # of the residual's largest, which is round-off,
WEAK = 1e-4  # or below this for the local part alone: an integral's beside a stencil's
INTERVAL = 1e-6  # of the scale: short, since a slope between two nodes changes by far more
ROUND_OFF_PROBES = 8  # random directions: along one alone, a residual's terms may cancel
MISMATCH = 1e-3  # of a row's length: a larger error along a random direction is no round-off


@stored("default.Sparsity")
@dataclass(frozen=True)
class Sparsity:
    """Which residuals depend on which of the space's free values. Wide residuals are left out."""

    rows: np.ndarray  # the residual of each entry
    columns: np.ndarray  # its value
    colours: np.ndarray  # of the values
    complete: bool  # whether it leaves out no residual, and no weak response


def find_sparsity(
    iterate: Iterate, task: Task, rng: np.random.Generator, local_part: bool = False
) -> Sparsity | None:
    """The pattern near the point, or that of the strong responses; None if it is not sparse."""
    count = len(task.space.free.values)
    nearby = iterate.x + PATTERN_INTERVAL * moves(_signed(count, rng)[None], iterate, task)
    point = evaluate(task, nearby)  # at the point itself, a slope may happen to vanish
    if not np.isfinite(point.cost):
        point = iterate.point
    iterate = replace(iterate, point=point, central=False)
    noise = iterate.column_noise[point.constraint_columns.stop :]
    floor = NOISE_MARGIN * noise / PATTERN_INTERVAL
    least, repeats = (WEAK, 2) if local_part else (FAINT, 1)  # one sum may be weak by chance

    blocks = FIRST_BLOCKS
    rows, columns = np.indices((len(noise), blocks)).reshape(2, -1)
    colours = np.arange(blocks)
    while colours.max() < MAX_ENTRIES // max(task.space.size, len(noise)):
        of_value = colours[np.arange(count) * blocks // count]
        weights = [_signed(count, rng) for _ in range(repeats)]
        probed = [_slopes(of_value, each, PATTERN_INTERVAL, iterate, task) for each in weights]
        slopes = np.abs(probed).max(axis=0)
        seen = slopes[colours[columns], rows] > np.maximum(floor, least * slopes.max(axis=0))[rows]
        rows, columns = rows[seen], columns[seen]

        widths = np.bincount(rows, minlength=len(noise))
        narrow = widths[rows] <= max(WIDE_RATIO * np.sort(widths)[-MAX_WIDE - 1], WIDE_BLOCKS)
        if not narrow.any() or np.median(widths) > LOCAL_SHARE * blocks:
            return None
        rows, columns = rows[narrow], columns[narrow]
        if blocks == count:
            complete = not local_part and len(np.unique(rows)) == len(noise)
            return Sparsity(rows, columns, _colours(rows, columns, count), complete)
        rows, columns, blocks = _split(rows, columns, blocks, count)
        colours = _colours(rows, columns, blocks)
    return None


def jacobian(
    pattern: Sparsity, iterate: Iterate, task: Task, rng: np.random.Generator
) -> tuple[sparse.csr_array, float]:
    """The slopes by each free value in units of the scale, and the share of rows that are wrong.

    One more probe, of all values at once, shows which rows the pattern does not fit.
    """
    count = len(pattern.colours)
    iterate = replace(iterate, central=True)
    signs = rng.choice([-1, 1], count)  # so that the responses which the pattern lacks cancel
    slopes = _slopes(pattern.colours, signs, INTERVAL, iterate, task)
    entries = slopes[pattern.colours[pattern.columns], pattern.rows] * signs[pattern.columns]
    matrix = sparse.csr_array((entries, (pattern.rows, pattern.columns)), (slopes.shape[1], count))

    probe = _signed(count, rng)
    error = _along(probe[None], INTERVAL, iterate, task)[0] - matrix @ probe
    wrong = np.abs(error) > MISMATCH * sparse.linalg.norm(matrix, axis=1)
    return matrix, float(wrong[np.unique(pattern.rows)].mean())


def round_off(
    matrix: sparse.csr_array, iterate: Iterate, task: Task, rng: np.random.Generator
) -> np.ndarray:
    """How far each residual moves when the values change in their last digit."""
    space = task.space
    sizes = np.maximum(np.abs(iterate.x), iterate.magnitude(task)[space.group])
    sizes = (sizes / iterate.scale[space.group])[space.free.values]
    terms = abs(matrix) @ sizes
    if not terms.all():  # the rows that the matrix lacks
        signs = rng.choice([-1, 1], (ROUND_OFF_PROBES, len(sizes)))
        slopes = _along(signs * sizes, INTERVAL, iterate, task)
        terms = np.where(terms > 0, terms, np.abs(slopes).max(axis=0))
    return EPS * terms


def _signed(count: int, rng: np.random.Generator) -> np.ndarray:
    """Random numbers of either sign, none of them small, whose sums cancel only by chance."""
    return rng.choice([-1, 1], count) * rng.uniform(0.5, 1, count)


def moves(changes: np.ndarray, iterate: Iterate, task: Task) -> np.ndarray:
    """The steps that make these changes of the free values, in units of the scale."""
    space = task.space
    return space.free.steps(changes * iterate.scale[space.group[space.free.values]])


def _slopes(
    colours: np.ndarray, weights: np.ndarray, interval: float, iterate: Iterate, task: Task
) -> np.ndarray:
    """``(colours, residuals)``: the slopes as the values of each colour move by their weights."""
    members = colours == np.arange(colours.max() + 1)[:, None]
    return _along(members * weights, interval, iterate, task)


def _along(changes: np.ndarray, interval: float, iterate: Iterate, task: Task) -> np.ndarray:
    """The residuals' slopes along each of these changes of the free values."""
    directions = moves(changes, iterate, task)
    found = differences(iterate, task, directions, np.full(len(directions), interval))
    return found.first[:, iterate.point.constraint_columns.stop :]


def _split(
    rows: np.ndarray, columns: np.ndarray, blocks: int, count: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """The entries that there may be once the blocks are split, and the number of the new blocks."""
    finer = min(SPLIT * blocks, count)
    values = np.arange(count)
    parts = sparse.csr_array((np.ones(count), (values * blocks // count, values * finer // count)))
    entries = parts[columns].tocoo()
    return rows[entries.row], entries.col, finer


def _colours(rows: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
    """Give each column in turn the first colour that none of its rows has yet."""
    ends = np.cumsum(np.bincount(columns, minlength=count)).tolist()
    by_column = rows[np.argsort(columns, kind="stable")].tolist()
    in_row = [0] * (int(rows.max(initial=0)) + 1)  # sets of colours, as bits
    colours = []
    for start, end in zip([0, *ends], ends, strict=False):
        taken = 0
        for row in by_column[start:end]:
            taken |= in_row[row]
        lowest_free = ~taken & (taken + 1)
        for row in by_column[start:end]:
            in_row[row] |= lowest_free
        colours.append(lowest_free.bit_length() - 1)
    return np.array(colours)
