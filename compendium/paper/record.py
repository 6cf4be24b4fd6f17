"""Watch a run from outside, without changing it, and measure it against a known answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import process_time
from typing import Self
from unittest.mock import patch

import numpy as np

from compendium.paper.history import History, Stop
from compendium.paper.moments import Moment, keep
from gpcbo import CBO, GP, Method, Swarm
from gpcbo.cbo import consensus
from gpcbo.cbo.swarm import Cost
from gpcbo.problems.problem import Problem

NARROW = 0.01  # of its early spread. The noise is in proportion, so such a swarm hardly explores
FLAT = 0.01  # a relative change in cost that a plot does not show
COLLAPSED = 1e-10  # of the first spread
PATIENCE = 25  # iterations: a cost that still falls is flat for a few of them too

Step = tuple[np.ndarray, float, float, int]  # consensus, spread, effective agents, evaluations


@dataclass(frozen=True)
class Record:
    """A run's answer, the reference it is judged by, and its consensus's history."""

    problem: Problem
    u: np.ndarray
    reference: np.ndarray  # all NaN if there is none
    # iteration, cost, max_error, l2_error, h2_error, spread and effective_agents
    history: dict[str, np.ndarray]
    evaluations: int
    seconds: float  # of CPU time
    violation: float  # of the conditions: the worst of any agent, as each step has left it
    message: str
    spent: np.ndarray  # the evaluations up to each row of the history
    moments: Sequence[Moment] = ()

    @property
    def error(self) -> float:
        return float(np.abs(self.u - self.reference).max())

    @property
    def cost(self) -> float:
        return float(self.history["cost"][-1])

    @property
    def frozen(self) -> int | None:
        """The index of the history from which the swarm is frozen, if it is."""
        return frozen_from(self.history["spread"], self.history["cost"])

    @property
    def ending(self) -> str:
        """What became of the swarm."""
        spread = self.history["spread"]
        if self.message is Stop.BLOWN_UP or spread[-1] > spread[0] / NARROW:
            return "blown up"
        collapsed = spread[-1] < COLLAPSED * spread[0]  # which ends a run, maybe within PATIENCE
        return "frozen" if collapsed or self.frozen is not None else "still moving"


class Watch:
    """Measures the CPU time and the violation of the conditions within a ``with`` block.

    Algorithm 1 projects every agent onto the conditions after each step, which would hide a step
    that broke them. So the violation is measured on the way into that projection.
    """

    def __init__(self, cost: Cost, gp: GP) -> None:
        self.cost = cost
        self.gp = gp
        self.violations: list[float] = []

    def __enter__(self) -> Self:
        project = self.gp.project

        def measured(u: np.ndarray) -> np.ndarray:
            self.violations.append(self.gp.violation(u))
            return project(u)

        self.gp.sample(rng=0)  # factorise the GP before the clock starts
        self._patch = patch.object(self.gp, "project", measured)
        self._patch.start()
        self._start = process_time()
        return self

    def __exit__(self, *_: object) -> None:
        self._seconds = process_time() - self._start
        self._patch.stop()

    def judged(
        self, steps: list[Step], u: np.ndarray, nfev: int, message: str, reference: np.ndarray
    ) -> Record:
        """The record of a run that took these steps to the answer ``u``."""
        path, spread, effective, spent = map(np.array, zip(*steps, strict=True))
        truth = np.reshape(reference, self.gp.shape)
        grid = self.gp.domain
        history = {
            "iteration": np.arange(1, len(path) + 1),
            "cost": self.cost(path),
            "l2_error": grid.norm(path - truth),
            "max_error": np.abs(path - truth).reshape(len(path), -1).max(axis=1),
            "h2_error": grid.norm(path - truth, "H2"),
            "spread": spread,
            "effective_agents": effective,
        }
        problem = Problem("", self.gp, self.cost)
        worst = max(self.violations)
        return Record(problem, u, truth, history, nfev, self._seconds, worst, message, spent)


class Recorder(Watch):
    """Give it each swarm of a loop within its ``with`` block, until it has a reason to ``stop``."""

    def __init__(self, method: Method, cost: Cost, gp: GP, budget: int) -> None:
        super().__init__(cost, gp)
        self._history = History(method, budget)
        self._steps: list[Step] = []
        self._moments: list[Moment] = []

    @property
    def stop(self) -> Stop | None:
        return self._history.stop

    def add(self, swarm: Swarm) -> None:
        self._history.add(swarm)
        self._last = swarm
        keep(self._moments, swarm)
        self.violations.append(self.gp.violation(swarm.agents))  # a variant may never project
        effective = np.nan  # a method that names no α may have no weights
        if swarm.alpha is not None or isinstance(self._history.method, CBO):
            effective = effective_agents(swarm.costs, swarm.alpha)
        self._steps.append((swarm.consensus, self._history.spread[-1], effective, swarm.nfev))

    def record(self, reference: np.ndarray) -> Record:
        """The run, with its errors. ``reference`` is used only to measure those."""
        result = self._history.result(self._last, self.cost)
        steps = self._steps[1:] or self._steps  # the first swarm counts only if it is the last
        message = self.stop or "The loop was left early."
        record = self.judged(steps, result["u"], int(result["nfev"][-1]), message, reference)
        return replace(record, moments=self._moments)


def effective_agents(costs: np.ndarray, alpha: float | None) -> float:
    """The effective sample size (Σw)² / Σw²: 1 if the consensus is just the best agent."""
    weights = consensus(np.eye(len(costs)), costs, alpha)
    return float(1 / (weights @ weights))


def frozen_from(spread: np.ndarray, cost: np.ndarray) -> int | None:
    """The index from which the swarm stays narrow and its cost flat, if there is one.

    Its early spread is the median over the first tenth of the run.
    """
    early = np.median(spread[: max(len(spread) // 10, 1)])
    narrow = spread < NARROW * early
    moving = ~narrow | (np.abs(cost - cost[-1]) > FLAT * abs(cost[-1]))
    first = int(np.flatnonzero(moving)[-1]) + 1
    return first if len(spread) - first >= PATIENCE else None
