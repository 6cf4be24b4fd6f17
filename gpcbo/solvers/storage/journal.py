"""All that a run needs to go on: how it stood after its last step, and the evaluations since.

A step is a function of its state, the generator and the answers that it gets. A run is therefore
resumed, from a checkpoint or after ``Optimizer.tell``, by repeating the step that was in flight and
taking from the journal the answers that it already has.
"""

from __future__ import annotations

import zlib
from array import array
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpcbo.solvers.contract import Report
from gpcbo.solvers.run.table import COST, stack, unpack
from gpcbo.solvers.run.tally import Tally

HISTORY = ("nfev", "best", "violation", "spread")
EARLY = 8  # agents kept from the start of a run, for the check of values
ANSWER = -1  # the position of the final answer's evaluation, which a longer run does not make


class Snapshot(NamedTuple):
    """A run between two steps. It is replaced whole, so Ctrl-C never finds half of one."""

    rng: Mapping[str, Any]  # the generator's state, if a step may be repeated
    tally: Tally = Tally()
    nit: int = 0
    report: Report | None = None  # None until the method has started
    state: Any = None  # None then too, and where a stored state no longer fits the method


@dataclass
class Journal:
    """A snapshot, the history up to it, and the evaluations made since.

    Attributes:
        rows: Answers, by their position in the run and the CRC of their agent.
        tally: The snapshot's, with all of ``rows``. Other round-off or another version of the
            method may make the repeated step ask for other agents; this keeps the old ones' worth.
        early: The first agents of finite cost, each with its row.
        best: The best agent and its row; ``None`` in a checkpoint of format 1.
        asked: The position and the agents of a batch that ``Optimizer.ask`` has handed out.
        scales: Those that were widened at the start, by the number of their group.
    """

    snapshot: Snapshot
    history: array = field(default_factory=lambda: array("d"))
    rows: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)
    tally: Tally = Tally()
    early: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    asked: tuple[int, np.ndarray] | None = None
    best: tuple[np.ndarray, np.ndarray] | None = None
    scales: dict[str, float] = field(default_factory=dict)
    on_change: Callable[[], None] = lambda: None

    @property
    def past(self) -> np.ndarray:
        """The history, with a row for the start and each iteration up to the snapshot."""
        count = 0 if self.snapshot.report is None else self.snapshot.nit + 1
        return np.array(self.history).reshape(-1, len(HISTORY))[:count]

    def advance(self, snapshot: Snapshot) -> None:
        """Note that a step is complete."""
        assert snapshot.report is not None
        tally = snapshot.tally
        row = tally.nfev, tally.fun, tally.violation, snapshot.report.spread
        self.history[len(HISTORY) * snapshot.nit :] = array("d", row)
        self.snapshot = snapshot
        self.tally = tally
        self.rows = {}
        self.on_change()

    def recall(self, position: int, agents: np.ndarray) -> np.ndarray | None:
        """The answers from this position on, if all were given for these very agents."""
        if not self.rows:
            return None
        rows = []
        for i, agent in enumerate(agents, position):
            row = self.rows.get(key(i, agent))
            if row is None:
                return None
            rows.append(row[np.newaxis])
        return stack(rows)

    def count_unanswered(self, position: int, agents: np.ndarray) -> int:
        """How many of these agents, from this position on, have no answer."""
        return sum(key(i, agent) not in self.rows for i, agent in enumerate(agents, position))

    def record(
        self, position: int, agents: np.ndarray, table: np.ndarray, tol: float, rounds: int
    ) -> None:
        """Add finished evaluations. Those that were there already are not counted again."""
        new = []
        for i, (agent, row) in enumerate(zip(agents, table, strict=True)):
            place = key(position + i, agent)
            if place not in self.rows:
                new.append(i)
                if len(self.early) < EARLY and row[COST] < np.inf:
                    self.early += ((agent.copy(), row.copy()),)
            self.rows[place] = row
        if new and position != ANSWER:
            self._count(agents[new], table[new], tol, rounds)
        self.asked = None
        self.on_change()

    def record_slope(self, position: int, agent: np.ndarray, slope: np.ndarray) -> None:
        """Add a call of ``jac``."""
        self.rows[key(position, agent)] = slope
        self.tally = self.tally.after_jac()
        self.on_change()

    def _count(self, agents: np.ndarray, table: np.ndarray, tol: float, rounds: int) -> None:
        """Add agents to the tally, and keep the row of one that is the best so far."""
        previous_best = self.tally.x
        self.tally = self.tally.after(agents, unpack(table), tol, rounds)
        best = self.tally.x
        if best is not None and best is not previous_best:
            is_best = (table[:, COST] == self.tally.fun) & (agents == best).all(axis=1)
            self.best = best, table[is_best.argmax()].copy()


def key(position: int, agent: np.ndarray) -> tuple[int, int]:
    """Where the journal keeps an evaluation."""
    return position, zlib.crc32(agent.tobytes())
