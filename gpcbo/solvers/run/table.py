"""The answers to a batch, as a table with one row an agent.

A row is ``m, p, cost``, then ``m`` residuals, ``p`` equalities and the inequalities. Rows describe
themselves, so that they can be sent between processes, kept in a checkpoint and stacked again in
any grouping.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpcbo.solvers.contract import Values

COST = 2  # the column that holds the cost
HEAD = 3  # the columns that every row has
FAILED = np.array([[0.0, 0.0, np.inf]])  # an agent that gave no answer, not even its shape


def all_failed(table: np.ndarray) -> bool:
    """Whether no agent has a finite cost. The width of such a table tells nothing."""
    return bool((table[:, COST] == np.inf).all())


def pack(cost: np.ndarray, residual: np.ndarray, equal: list, below: list) -> np.ndarray:
    """A table. ``equal`` and ``below`` hold a block of columns for each constraint."""
    table = np.zeros((len(cost), HEAD))
    table[:, COST] = cost
    if residual.size or equal or below:
        table[:, :COST] = residual.shape[1], sum(block.shape[1] for block in equal)
        table = np.concatenate([table, residual, *equal, *below], axis=1)
    return table


def unpack(table: np.ndarray) -> Values:
    """A table as a method wants it."""
    cost = table[:, COST].copy()
    if table.shape[1] == HEAD:
        nothing = table[:, HEAD:]
        return Values(cost, nothing, nothing, nothing)
    equalities = HEAD + int(table[0, 0])  # the column at which they begin
    inequalities = equalities + int(table[0, 1])
    return Values(
        cost,
        table[:, HEAD:equalities].copy(),
        table[:, equalities:inequalities].copy(),
        table[:, inequalities:].copy(),
    )


def stack(tables: Sequence[np.ndarray], like: np.ndarray | None = None) -> np.ndarray:
    """Join tables. ``FAILED`` rows are filled with NaN to fit the others, or the row ``like``."""
    widest = FAILED[0] if like is None else like
    if len(tables) == 1 and tables[0].shape[1] >= len(widest):
        return tables[0]
    widest = max([*(table[0] for table in tables), widest], key=len)
    if all(table.shape[1] == len(widest) for table in tables):
        return np.concatenate(tables)
    failed = np.concatenate([widest[:COST], [np.inf], np.full(len(widest) - HEAD, np.nan)])
    rows = (row for table in tables for row in table)
    return np.array([row if len(row) == len(widest) else failed for row in rows])
