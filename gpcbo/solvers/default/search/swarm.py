"""A swarm of modal CBO in the smooth modes of a start, and how its costs develop."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from gpcbo.cbo import Swarm
from gpcbo.cbo.modal import ModalCBO
from gpcbo.gp import GP
from gpcbo.solvers.contract import Task
from gpcbo.solvers.default.batch import HUGE, Batch, evaluate, inverse, norms, replace
from gpcbo.solvers.default.search.restarts import Start
from gpcbo.solvers.storage.records import stored
from gpcbo.solvers.swarms import register

PENALTY = 2.0  # above 1, so that a typical violation outweighs a typical gain

register(Swarm)


@stored("default.Explorer")
@dataclass(frozen=True)
class Explorer:
    """A swarm under way. Its costs are merits, which include a penalty on the constraints."""

    swarm: Swarm
    effective_share: float  # of its agents, which sets α
    penalties: np.ndarray  # from its first agents, so that merits compare between generations
    generation: int = 0
    cost_range: float = 0.0  # among the better half of the agents
    max_cost_range: float = 0.0  # the largest so far
    median: float = np.inf
    stagnation: int = 0  # generations since the median cost last fell


class _WithoutRepeats(ModalCBO):
    """It evaluates no agent again: the descents see to noise, and a batch keeps its size."""

    def perhaps_lucky(self, swarm: Swarm) -> np.ndarray:
        return np.zeros(len(swarm.agents), bool)


def launch(
    method: ModalCBO, start: Start, task: Task, rng: np.random.Generator, repeats: int = 0
) -> tuple[Explorer, Batch]:
    """The first generation, whose first agent is the start's centre.

    The batch's last ``repeats`` places go to its first agents again. Those whose places they take
    count as failed, and so move in the next step.
    """
    batches = []

    def cost(x: np.ndarray) -> np.ndarray:
        distinct = method.agents - repeats
        batch = evaluate(task, np.vstack([x[:distinct], x[:repeats]]))
        batches.append(batch)
        return np.r_[merit(batch, fit_penalties(batch))[:distinct], np.full(repeats, np.inf)]

    swarm = method.start(cost, _as_gp(start, task), rng)
    (batch,) = batches
    explorer = Explorer(swarm, method.effective_share, fit_penalties(batch))
    return _after_generation(explorer, swarm), batch


def advance(
    explorer: Explorer, start: Start, task: Task, rng: np.random.Generator
) -> tuple[Explorer, Batch]:
    """One step of modal CBO: the swarm after it, and the trials that it drew."""
    batches = []

    def cost(x: np.ndarray) -> np.ndarray:
        batches.append(evaluate(task, x))
        return merit(batches[-1], explorer.penalties)

    method = _WithoutRepeats(effective_share=explorer.effective_share)
    swarm = method.step(explorer.swarm, cost, _as_gp(start, task), rng)
    (batch,) = batches
    return _after_generation(explorer, swarm), batch


def widths(explorer: Explorer, start: Start) -> np.ndarray:
    """The swarm's spread in each mode, in the GP's standard deviations."""
    return ModalCBO().spread(explorer.swarm) * start.widths


def _after_generation(explorer: Explorer, swarm: Swarm) -> Explorer:
    present_range = cost_range(swarm.costs)
    median = float(np.median(swarm.costs))
    return replace(
        explorer,
        swarm=swarm,
        generation=explorer.generation + 1,
        cost_range=present_range,
        max_cost_range=max(present_range, explorer.max_cost_range),
        median=median,
        stagnation=0 if median < explorer.median else explorer.stagnation + 1,
    )


def cost_range(costs: np.ndarray) -> float:
    """The range of the finite ones among the lower half of the costs."""
    lower = np.sort(costs)[: len(costs) // 2]
    lower = lower[np.isfinite(lower)]
    return float(np.ptp(lower)) if len(lower) else 0.0


def merit(batch: Batch, penalties: np.ndarray) -> np.ndarray:
    """Each agent's cost, plus the length of its weighted violations; infinite if it failed."""
    costs = batch.values.cost
    if not penalties.size:
        return costs
    violations = batch.violations(_constraints(batch)) * penalties
    merits = costs + norms(violations.clip(max=HUGE))
    return np.where(np.isfinite(merits), merits, np.inf)


def fit_penalties(batch: Batch) -> np.ndarray:
    """Weights under which each constraint varies over the batch ``PENALTY`` times as the cost."""
    constraints = _constraints(batch)
    finite = np.isfinite(batch.values.cost)
    if not constraints.size or not finite.any():
        return np.zeros(constraints.shape[1])
    cost_deviation = _deviation(batch.values.cost[finite]) or 1.0
    return (PENALTY * cost_deviation * inverse(_deviation(constraints[finite]))).clip(max=HUGE)


def _constraints(batch: Batch) -> np.ndarray:
    return np.hstack([batch.values.equal, batch.values.below]).clip(-HUGE, HUGE)


def _deviation(samples: np.ndarray) -> np.ndarray:
    """The median absolute deviation of each column."""
    return np.median(np.abs(samples - np.median(samples, axis=0)), axis=0)


def _as_gp(start: Start, task: Task) -> GP:
    return cast(GP, _StartAsGP(start, task))


class _StartAsGP:
    """A start's Gaussian, with the parts of a GP that modal CBO uses. Its functions are flat."""

    def __init__(self, start: Start, task: Task) -> None:
        self._space = task.space
        self._widths = start.widths
        self.shape = (task.space.size,)
        self.mean = task.space.repair(start.centre)
        self.modes = start.widths[:, None] * task.space.modes[: start.modes]

    def project(self, x: np.ndarray) -> np.ndarray:
        return self._space.repair(x)

    def whiten(self, offset: np.ndarray) -> np.ndarray:
        return self._space.whiten(offset)[: len(self._widths)] * inverse(self._widths)
