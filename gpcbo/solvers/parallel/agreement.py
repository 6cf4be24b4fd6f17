"""Whether the workers solve the caller's problem.

A worker imports the user's modules for itself, and so misses what was set in them at run time. A
few agents are therefore evaluated on both sides. If the values differ, both sides repeat them, and
they disagree only if a gap separates all of one side's values from all of the other's. That asks
nothing of the noise's distribution, which may be discrete or have heavy tails.
"""

from __future__ import annotations

import time

import numpy as np

from gpcbo.domain.checks import warn
from gpcbo.solvers.parallel.caller import Caller, NoAnswer
from gpcbo.solvers.parallel.workers import Pieces, Pool, Tables
from gpcbo.solvers.run.table import COST, all_failed, unpack

OPT_OUT = "gpcbo_workers_only"  # the attribute of a function that the caller is not to evaluate
FIRST_AGENTS = 2  # the very first is often the mean, at which a setting may have no effect
REPEATS = 8  # on each side: noise alone separates them less than once in 6,000 times
RELATIVE = 1e-5  # of a value: what single precision on another machine may move it by
OF_RANGE = 1e-3  # of the first agents' range: a cap on that, lest an offset hide a difference
ROUND_OFF = 1e-12  # of the first agents' values: what is left of one that has fallen to zero
PATIENCE = 3  # times as long as the workers took is what the caller may take
GRACE = 10.0  # seconds more, for a busy machine
NAMES = ("cost", "violation", "weighted sum of the residuals", "weighted sum of the constraints")


class ComparedPool(Pool):
    """A pool of other processes, whose first answers are passed on once the caller agrees."""

    apart = True

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool.objective, pool.timeout)
        self.pool = pool
        self.serial = pool.serial
        self.caller = Caller(pool.objective)
        self.compares = not self.objective.attached(OPT_OUT)
        self.first: dict[bytes, np.ndarray] = {}  # the workers' values at the first agents
        self.seconds = 0.0  # the longest wait for one of those
        self.failed: list[np.ndarray] = []  # the last agent that failed on a worker, if any has

    def map(self, pieces: Pieces) -> Tables:
        started = time.monotonic()
        suspects = []
        held = []  # from the first suspect on, so that no wrong value reaches a checkpoint
        for key, table in self.pool.map(pieces):
            agent = pieces[key][-1:]
            if table is not None and np.isinf(table[:, COST]).any():
                self.failed = [pieces[key][table[:, COST].argmax()]]
            if table is not None and self._is_wanted(agent, table[-1:]):
                self.seconds = self.seconds or time.monotonic() - started
                there = [_summary(table[-1:])]
                self.first[agent.tobytes()] = there[0]
                if here := self._differing(agent, there):
                    suspects.append((agent, here, there))
            if suspects:
                held.append((key, table))
            else:
                yield key, table
        for suspect in suspects:
            if difference := self._confirmed(*suspect):
                raise ValueError(difference)
        if len(self.first) == FIRST_AGENTS:
            self.caller.close()
        yield from held

    def objection(self, x: np.ndarray) -> str | None:
        """How the sides differ at the answer or a failed agent, where a setting may first show."""
        try:
            return next(filter(None, map(self._difference_at, [x, *self.failed])), None)
        except Exception as error:  # that must not cost the run its result
            warn(f"The workers could not repeat an evaluation, to compare it: {error!r:.200}.")
            return None

    def close(self) -> None:
        self.caller.close()
        self.pool.close()

    def _is_wanted(self, agent: np.ndarray, table: np.ndarray) -> bool:
        is_new = len(self.first) < FIRST_AGENTS and agent.tobytes() not in self.first
        return self.compares and is_new and not all_failed(table)

    def _on_workers(self, agent: np.ndarray, repeats: int) -> list[np.ndarray]:
        tables = self.pool.map(dict.fromkeys(range(repeats), agent))
        return [_summary(table) for _, table in tables if table is not None]

    def _in_caller(self, agent: np.ndarray) -> list[np.ndarray]:
        """The caller's values. If it has none, that ends all comparisons."""
        if not self.compares:
            return []
        try:
            return [_summary(self.caller.evaluate(agent, PATIENCE * self.seconds + GRACE))]
        except NoAnswer as reason:
            self.compares = False
            self.caller.close()
            name = self.objective.name
            warn(
                f"The workers' {name} cannot be compared with this process's, where {reason}. "
                "Workers miss any setting made at run time in an imported module. If it is meant "
                f"to run only there, set {name}.{OPT_OUT} = True."
            )
            return []

    def _difference_at(self, x: np.ndarray) -> str | None:
        if not self.compares:
            return None
        agent = x[np.newaxis]
        started = time.monotonic()
        there = self._on_workers(agent, 1)
        self.seconds = max(self.seconds, time.monotonic() - started)
        here = self._differing(agent, there) if there else []
        return self._confirmed(agent, here, there) if here else None

    def _differing(self, agent: np.ndarray, there: list[np.ndarray]) -> list[np.ndarray]:
        """The caller's repeated values, or none as soon as they may be the workers' own."""
        here = []
        for _ in range(REPEATS):
            here += self._in_caller(agent)
            if not self.compares or not self._separated(here, there).any():
                return []
        return here

    def _confirmed(
        self, agent: np.ndarray, here: list[np.ndarray], there: list[np.ndarray]
    ) -> str | None:
        """The difference in words, if it remains once the workers have repeated the agent too.

        A simulation may start from its last state, and its last digits then depend on that state.
        So both sides first evaluate one and the same other agent.
        """
        others = (np.frombuffer(key)[np.newaxis] for key in self.first if key != agent.tobytes())
        other = next(others, agent)
        self._in_caller(other)
        here = here + self._in_caller(agent)
        if not self.compares:
            return None
        self._on_workers(other, REPEATS)
        there = there + self._on_workers(agent, REPEATS)
        separated = self._separated(here, there)
        if len(there) <= REPEATS // 2 or not separated.any():  # most have timed out, or it is noise
            return None
        column = separated.argmax()
        return (
            f"The workers solve another problem: for one function, the {NAMES[column]} is "
            f"{there[0][column]:.8g} on a worker and {here[0][column]:.8g} in this process. With "
            "workers= or eval_timeout=, other processes import your modules for themselves, and "
            "miss what was set in them at run time. Pass such a setting in args=, or make it in "
            "the function. Restart workers or a notebook that hold an older version of a module. "
            f"If the difference is intended, set {self.objective.name}.{OPT_OUT} = True."
        )

    def _separated(self, here: list[np.ndarray], there: list[np.ndarray]) -> np.ndarray:
        """For each of ``NAMES``, whether the gap between the sides exceeds the scatter of each."""
        fails_here, fails_there = (np.isinf(side)[:, 0] for side in (here, there))
        if fails_here.all() or fails_there.all():
            one_never_fails = not (fails_here.any() and fails_there.any())
            return np.array([one_never_fails])
        ours, theirs = np.array(here)[~fails_here], np.array(there)[~fails_there]
        first = np.array([*self.first.values(), theirs[0]])
        with np.errstate(all="ignore"):
            gap = np.maximum(ours.min(0) - theirs.max(0), theirs.min(0) - ours.max(0))
            scatter = np.maximum(np.ptp(ours, axis=0), np.ptp(theirs, axis=0))
            span = np.ptp(first, axis=0)
            cap = np.where(span > 0, OF_RANGE * span, np.inf)
            round_off = np.minimum(RELATIVE * np.abs(theirs[0]), cap)
            return gap > scatter + round_off + ROUND_OFF * np.abs(first).max(axis=0)


def _summary(table: np.ndarray) -> np.ndarray:
    """The ``NAMES`` of one agent. Each further value would give noise another chance."""
    values = unpack(table)
    parts = values.residual[0], np.r_[values.equal[0], values.below[0]]
    with np.errstate(all="ignore"):
        sums = [part @ np.cos(np.arange(len(part))) for part in parts]
    return np.array([table[0, COST], values.violation[0], *sums])
