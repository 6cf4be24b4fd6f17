"""Evaluations: kept within the limits, taken from the journal or the workers, and counted."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import numpy as np

from gpcbo.domain.checks import warn
from gpcbo.solvers.contract import Report, Values
from gpcbo.solvers.parallel.workers import Pieces, Pool
from gpcbo.solvers.run.objective import returned
from gpcbo.solvers.run.status import LimitReached, Limits, Status
from gpcbo.solvers.run.table import FAILED, HEAD, all_failed, stack, unpack
from gpcbo.solvers.run.tally import Tally
from gpcbo.solvers.storage.journal import Journal

CONFIDENCE = 3  # standard errors by which a noisy cost must lie below the target


class Unanswered(Exception):
    """Leaves a step that wants a batch whose values the user has yet to tell."""

    def __init__(self, position: int, batch: np.ndarray) -> None:
        self.position = position
        self.batch = batch.copy()


class Evaluator:
    """The ``evaluate`` and ``gradient`` of a task.

    Attributes:
        reserve: Evaluations held back for the cost of the answer.
        journal: Where evaluations are kept, if a step may have to be repeated.
        deciding_report: The last report, if its first minimum is the answer in place of the best
            agent. The target is then for that minimum to meet.
        out_of_time: Whether ``max_time`` has passed. Only new work sets it, so that each
            resumption gets further.
        example: A row of answers, whose length all others must have.
    """

    def __init__(
        self,
        pool: Pool,
        jac: Callable | None,
        limits: Limits,
        reserve: int,
        journal: Journal | None,
    ) -> None:
        self.pool = pool
        self.objective = pool.objective
        self.jac = jac
        self.limits = limits
        self.reserve = reserve
        self.journal = journal
        self.budget = limits.max_evals - reserve
        self.tally = Tally()
        self.timeouts = 0
        self.deciding_report: Report | None = None
        self.on_piece: Callable[[], None] = lambda: None
        self.started = time.monotonic()
        self.out_of_time = False
        self.example: np.ndarray | None = None

    @property
    def total(self) -> Tally:
        """The tally, with the journal's evaluations that the step has not asked for again."""
        if self.journal is None:
            return self.tally
        return self.tally.caught_up(self.journal.tally, self.limits.constraint_tol)

    def evaluate(self, batch: np.ndarray, position: int | None = None) -> Values:
        """Evaluate a batch, or end the run if the limits do not allow the whole of it.

        The pieces that finish are counted, whatever exception follows them.

        Args:
            batch: Flat agents.
            position: The journal's place for an evaluation that is exempt from the limits. Any
                other takes the next place.
        """
        if position is None:
            self._check_limits(batch)
            position = self.tally.spent
        if not len(batch):
            return Values(np.empty(0), *np.empty((3, 0, 0)))
        pieces = self.pool.split(batch)
        tables, todo = self._recall(pieces, position)
        try:
            if todo and self.objective.fun is None:
                raise Unanswered(position, batch)
            for start, table in self.pool.map(todo):
                tables[start] = self._timed_out() if table is None else self._same_width(table)
                self._record(position + start, todo[start], tables[start], rounds=int(start == 0))
                if self.out_of_time and self.pool.serial and len(tables) < len(pieces):
                    raise LimitReached(Status.MAX_TIME)
        except BaseException:
            if tables:
                self._count(np.concatenate([pieces[start] for start in sorted(tables)]), tables)
            raise
        return self._count(batch, tables)

    def gradient(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost and its derivatives; ``inf`` and zeros where either is not finite."""
        self._check_limits(np.array([u, u]))  # the cost and jac count as one evaluation each
        cost = float(self.evaluate(u[np.newaxis], self.tally.spent).cost[0])
        if cost < math.inf:
            slope = self._slope(u)
            if np.isfinite(slope).all():
                return cost, slope.copy()
        return math.inf, np.zeros_like(u)

    def accept(self, position: int, batch: np.ndarray, values: np.ndarray) -> None:
        """Put the costs or residuals that the user tells, and the constraints, in the journal."""
        tables = []
        for start, agents in self.pool.split(batch).items():
            table = self.objective.table(agents, values[start : start + len(agents)])
            tables.append(self._same_width(table))
        self._record(position, batch, stack(tables), rounds=1)

    def limit_reached(self) -> Status | None:
        """The target or the time limit, if either has been reached."""
        if self._meets_target():
            return Status.TARGET
        return Status.MAX_TIME if self.out_of_time else None

    def _meets_target(self) -> bool:
        report = self.deciding_report
        if report is None:
            return self.limits.met_by(self.tally.fun, self.tally.violation)
        if not report.minima:
            return False
        first = report.minima[0]
        if report.noisy and not first.error:  # its cost is one lucky sample
            return False
        return self.limits.met_by(first.fun + CONFIDENCE * first.error, first.violation)

    def _recall(self, pieces: Pieces, position: int) -> tuple[dict[int, np.ndarray], Pieces]:
        """The tables of the pieces that the journal can answer, and the other pieces."""
        if self.journal is None:
            return {}, pieces
        tables = {}
        todo = {}
        for start, agents in pieces.items():
            table = self.journal.recall(position + start, agents)
            if table is None:
                todo[start] = agents
            else:
                tables[start] = table
        return tables, todo

    def _record(self, position: int, agents: np.ndarray, table: np.ndarray, rounds: int) -> None:
        """Pass new answers to the journal and the progress bar, and look at the clock."""
        if self.journal:
            self.journal.record(position, agents, table, self.limits.constraint_tol, rounds)
        self.on_piece()
        self.out_of_time = time.monotonic() - self.started >= self.limits.max_time

    def _count(self, agents: np.ndarray, tables: dict[int, np.ndarray]) -> Values:
        """Join the tables of these agents, and add them to the tally."""
        values = unpack(stack([tables[start] for start in sorted(tables)], self.example))
        self.tally = self.tally.after(agents, values, self.limits.constraint_tol)
        return values

    def _check_limits(self, batch: np.ndarray) -> None:
        """End the run unless it may evaluate this batch. The journal's answers take no time."""
        spent = self.tally.spent + len(batch)
        needs_work = True
        if self.journal and self.journal.tally.spent > self.tally.spent:  # a step is being repeated
            unanswered = self.journal.count_unanswered(self.tally.spent, batch)
            needs_work = unanswered > 0
            if needs_work:
                spent = max(spent, self.journal.tally.spent + unanswered)
        if self._meets_target():
            raise LimitReached(Status.TARGET)
        if self.out_of_time and needs_work:
            raise LimitReached(Status.MAX_TIME)
        if spent <= self.budget:
            return
        if self.total.x is None:
            raise ValueError(
                f"max_evals={self.limits.max_evals} is less than the first batch of {len(batch)} "
                f"agents needs. Raise it to {spent + self.reserve} at the very least, or use fewer "
                "agents."
            )
        raise LimitReached(Status.MAX_EVALS)

    def _same_width(self, table: np.ndarray) -> np.ndarray:
        """The table, if it has as many values an agent as the first that did not fail."""
        if self.example is not None and table.shape[1] == len(self.example):
            return table
        if all_failed(table):  # a single NaN may stand for a whole residual
            return FAILED.repeat(len(table), axis=0)
        if self.example is None:
            self.example = table[0]
        else:
            before = len(self.example) - HEAD
            now = table.shape[1] - HEAD
            raise ValueError(
                f"The residual and constraints gave {before} values an agent, then {now}. "
                "Return the same shape every time, filled with NaN for an agent that fails."
            )
        return table

    def _timed_out(self) -> np.ndarray:
        self.timeouts += 1
        if self.timeouts == 1:
            warn(
                f"An evaluation took longer than eval_timeout={self.pool.timeout:g} seconds, and "
                "counts as failed. The run goes on; its message will say how many did."
            )
        return FAILED

    def _slope(self, u: np.ndarray) -> np.ndarray:
        """The answer of ``jac``, from the journal if it is there, and counted."""
        position = self.tally.spent
        recalled = self.journal.recall(position, u[np.newaxis]) if self.journal else None
        if recalled is None:
            slope = self._call_jac(u)
            if self.journal:
                self.journal.record_slope(position, u, slope)
        else:
            slope = recalled[0]
        self.tally = self.tally.after_jac()
        return slope

    def _call_jac(self, u: np.ndarray) -> np.ndarray:
        assert self.jac is not None
        shape = self.objective.shape
        slope = returned(self.jac(u.reshape(shape).copy(), *self.objective.args), "jac")
        if slope.shape not in (shape, u.shape):
            raise ValueError(
                f"jac returned shape {slope.shape}. It is given one function, and must return the "
                f"cost's derivative by each nodal value, of shape {shape}."
            )
        return slope.flatten()
