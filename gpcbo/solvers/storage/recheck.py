"""Whether the cost and constraints still give the values that a checkpoint holds.

An early agent, the best agent and the second minimum are evaluated again. If they agree to
round-off, that is all. If not, they are repeated to measure their noise, and each stored value must
lie in Student's prediction interval. The best value is the luckiest of all that the run has seen,
so its interval is widened by Bonferroni's bound for that many, and by its lead over the last best.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import stdtrit

from gpcbo.solvers.parallel.workers import Pool
from gpcbo.solvers.run.table import COST, FAILED, all_failed, stack, unpack
from gpcbo.solvers.storage.journal import HISTORY, Journal

REPEATS = (1, 4, 10)  # evaluations of each agent so far, at each stage of the test
RISK = 1e-4  # of refusing an unchanged cost with normal noise, for each agent and stage
RELATIVE = 1e-5  # of a value: what single precision, or another solver's tolerance, may move it by
OF_RANGE = 1e-3  # of the range of the costs seen: a cap on that, lest an offset hide a change
ABSOLUTE = 1e-12  # of an early agent's value: the round-off in one that has fallen to zero
STEPS = 8  # of rounding, at most, in a change that rounding could explain
WHOLE = 1e-4  # how near an integer a number of such steps counts as one
MOST_STEPS = 1e9  # between two costs: far beyond this, round-off makes every number whole
UNIFORM = np.sqrt(12)  # the width of a uniform error over its standard deviation
NAMED = ("cost", "violation")  # the first columns of `_compared`


@dataclass(frozen=True)
class Probe:
    """A stored agent."""

    name: str
    x: np.ndarray
    stored: np.ndarray  # as many of the columns of `_compared` as are known
    picked_from: int  # how many values it was the least of
    lead: float = 0.0  # by how much its cost beat the best before it


@dataclass(frozen=True)
class Comparison:
    """Fresh values against stored ones. Each array is ``(probes, columns)``."""

    mean: np.ndarray  # of the fresh values; NaN if all of them failed
    beyond_round_off: np.ndarray
    beyond_noise: np.ndarray


def changed(journal: Journal, pool: Pool, constraint_tol: float) -> str | None:
    """In words, how the values have changed; ``None`` if they have not."""
    if not journal.early:  # no cost was finite
        return None
    probes = _probes(journal)
    agents = np.array([probe.x for probe in probes])
    example = journal.early[0][1]
    known = _known_costs(journal)
    reason = f"the {pool.objective.name} or a constraint has changed"
    tables: list[np.ndarray] = []
    jump = 0.0
    for done, repeats in pairwise((0, *REPEATS)):
        tables += _evaluate(np.tile(agents, (repeats - done, 1)), pool)
        if not all(_same_columns(table, example) for table in tables):
            return f"{reason} (it gives another number of values)"
        with np.errstate(all="ignore"):
            fresh = _compared(stack(tables, example)).reshape(repeats, len(probes), -1)
            found = _compare(probes, fresh, known, constraint_tol, jump)
            seems_deterministic = (fresh[:, :, 0] == fresh[0, :, 0]).all()
            if found.beyond_noise.any() and seems_deterministic and not jump:
                jump = _least_jump(journal, pool)
                found = _compare(probes, fresh, known, constraint_tol, jump)
        differs = found.beyond_noise
        if repeats == REPEATS[-1]:
            differs = differs | np.isnan(found.mean)  # it fails every time now
        if differs.any():
            i, column = np.argwhere(differs)[0]
            return f"{reason} ({_difference(probes[i], column, found.mean[i, column])})"
        if not found.beyond_round_off.any():
            break
    return None


def _difference(probe: Probe, column: int, now: float) -> str:
    if column >= len(NAMED):
        return f"its values at {probe.name} differ"
    return f"the {NAMED[column]} of {probe.name} was {probe.stored[column]:.8g}, and is {now:.8g}"


def _same_columns(table: np.ndarray, example: np.ndarray) -> bool:
    """Whether a table has as many residuals, equalities and inequalities as a stored row."""
    if all_failed(table):
        return True
    return table.shape[1] == len(example) and np.array_equal(table[0, :COST], example[:COST])


def _probes(journal: Journal) -> list[Probe]:
    """An early agent and, if there are such, the best agent and the second minimum."""
    # The very first agent is often the mean or x0, which tells little; the cheapest is no blow-up.
    early = journal.early[1:] or journal.early
    x, row = min(early, key=lambda each: abs(each[1][COST]))
    probes = [Probe("an early agent", x, _compared(row[np.newaxis])[0], len(early))]

    best = journal.tally
    if best.x is not None and best.fun < np.inf:
        x = best.x
        stored = np.array([best.fun, best.violation])
        if journal.best:  # format 1 did not keep its row
            x, row = journal.best
            stored = _compared(row[np.newaxis])[0]
        leads = [float(cost) - best.fun for cost in journal.past[:, HISTORY.index("best")]]
        lead = min((each for each in leads if 0 < each < np.inf), default=0.0)
        probes.append(Probe("the best agent", x, stored, best.nfev, lead))

    report = journal.snapshot.report
    if report and len(report.minima) > 1:
        second = report.minima[1]
        stored = np.array([second.fun, second.violation])
        probes.append(Probe("the second minimum", second.x, stored, best.nfev))
    return probes


def _known_costs(journal: Journal) -> np.ndarray:
    """The distinct finite costs that the checkpoint holds."""
    report = journal.snapshot.report
    early = [row[COST] for _, row in journal.early]
    costs = np.r_[early, journal.past[:, HISTORY.index("best")], report.costs if report else []]
    return np.unique(costs[np.isfinite(costs)])


def _evaluate(batch: np.ndarray, pool: Pool) -> list[np.ndarray]:
    """The tables of a batch, in its order. They are neither counted nor kept."""
    tables = dict(pool.map(pool.split(batch)))
    in_order = [tables[start] for start in sorted(tables)]
    return [FAILED if table is None else table for table in in_order]


def _costs(batch: np.ndarray, pool: Pool) -> np.ndarray:
    return np.concatenate([table[:, COST] for table in _evaluate(batch, pool)])


def _compared(table: np.ndarray) -> np.ndarray:
    """The cost, the violation, a blend of the residuals, and each constraint; NaN if it failed."""
    values = unpack(table)
    with np.errstate(all="ignore"):
        blend = values.residual @ np.cos(np.arange(values.residual.shape[1]))
    columns = np.column_stack([values.cost, values.violation, blend, values.equal, values.below])
    return np.where(values.cost[:, np.newaxis] < np.inf, columns, np.nan)


def _compare(
    probes: list[Probe], fresh: np.ndarray, known: np.ndarray, constraint_tol: float, jump: float
) -> Comparison:
    """Test each stored value against the prediction interval of the fresh ones.

    Args:
        probes: The agents, with their stored values.
        fresh: ``(repeats, probes, columns)``. Column 0 is the cost.
        known: Costs from the run, which show their range and whether they are rounded.
        constraint_tol: What any value but the cost may differ by.
        jump: By how much the cost has been seen to jump at other agents.
    """
    stored = np.full(fresh.shape[1:], np.nan)
    for row, probe in zip(stored, probes, strict=True):
        row[: len(probe.stored)] = probe.stored
    count = np.isfinite(fresh[:, :, :1]).sum(axis=0)
    least = np.fmin.reduce(fresh)  # taken out first, so that equal values have no scatter at all
    mean = least + np.nansum(fresh - least, axis=0) / count
    std = np.sqrt(np.nansum((fresh - mean) ** 2, axis=0) / (count - 1))

    round_off = RELATIVE * np.abs(stored)
    if len(known) > 1:
        round_off[:, 0] = np.minimum(round_off[:, 0], OF_RANGE * np.ptp(known))
    round_off += ABSOLUTE * np.abs(stored[0])
    round_off[:, 1:] += constraint_tol
    change = np.abs(mean - stored) - round_off

    # Coarse values may tie by chance. Those that do get the least scatter seen at another agent.
    least_std = np.where(std > 0, std, np.inf).min(axis=0)
    std = np.where((std == 0) & (least_std < np.inf), least_std, std)
    # A rounded cost has at least the scatter of its rounding.
    steps = [_rounding_step(stored[i, 0], least[i, 0], known) for i in range(len(probes))]
    std[:, 0] = np.maximum(std[:, 0], np.maximum(steps, jump) / UNIFORM)

    tests = np.array([[probe.picked_from * len(probe.stored)] for probe in probes])
    quantile = -stdtrit(count - 1, RISK / tests)
    allowed = quantile * np.sqrt(1 + 1 / count) * std
    # Under noise with heavy tails, the luckiest value may lie far below all others.
    lucky = (std[:, 0] > 0) & (mean[:, 0] > stored[:, 0])
    allowed[:, 0] += lucky * np.array([probe.lead for probe in probes])
    return Comparison(mean, (change > 0) | (count == 0), change > allowed)


def _least_jump(journal: Journal, pool: Pool) -> float:
    """The least jump of a cost between repeats, at the early agents; 0 if there is none.

    A cost with a rounded, noisy part may repeat itself at a few agents, but hardly at all of them.
    """
    agents = np.array([agent for agent, _ in journal.early])
    stored = np.array([row[COST] for _, row in journal.early])
    first = _costs(agents, pool)
    moved = ~np.isclose(first, stored, rtol=RELATIVE, atol=0)
    if moved.all() or not moved.any():
        return 0.0
    again = _costs(np.tile(agents[moved], (REPEATS[1] - 1, 1)), pool)
    jumps = np.abs(again.reshape(-1, moved.sum()) - first[moved])
    return float(min(jumps[(jumps > 0) & (jumps < np.inf)], default=0.0))


def _rounding_step(before: float, now: float, known: np.ndarray) -> float:
    """The step to which costs are rounded, if two of them are a few such steps apart; else 0."""
    # Smaller costs are left out: rounding to so many digits gives them finer steps.
    others = known[(known != before) & (np.abs(known) >= min(abs(before), abs(now)))]
    if len(others) < 2:
        return 0.0
    for parts in range(1, STEPS + 1):
        step = abs(now - before) / parts
        multiples = np.abs(others - before) / step
        nearest = np.rint(multiples)
        whole = (np.abs(multiples - nearest) < WHOLE) & (nearest > 0)
        if whole.all() and multiples.min() < MOST_STEPS:
            return step
    return 0.0
