"""When to leave the loop over a method's swarms, and what the run has spent and found by then."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from gpcbo import CBO, Method, Swarm
from gpcbo.cbo.swarm import Cost

ROUND_OFF = 4 * float(np.finfo(float).eps)  # of the consensus: agents so near it are one point
TOO_FAR = 1e100  # a distance from the consensus whose square is about to overflow
MILESTONE = 1.2  # the growth of the evaluations from one kept consensus to the next


class Stop(StrEnum):
    """Why a run has ended."""

    BUDGET = "The budget of evaluations is spent."
    COLLAPSED = "The swarm has collapsed to round-off, so Algorithm 1 can go no further."
    BLOWN_UP = "The swarm has blown up."


def evaluations(agents: int, iterations: int) -> int:
    """What Algorithm 1 spends on its first swarm and so many steps. A variant gets the same."""
    if iterations < 0:
        raise ValueError(f"The number of iterations must be at least 0, not {iterations}.")
    return agents * (iterations + 1)


@dataclass
class History:
    """Give it each swarm with `add`, and leave the loop once it has a reason to ``stop``.

    ``nfev``, ``best`` and ``spread`` have an entry for each swarm: the evaluations so far, the
    least cost so far, and the agents' root mean square distance from the consensus.
    ``answers`` keeps the consensus by evaluations, at even distances on a logarithmic axis.
    """

    method: Method
    budget: int
    nfev: list[int] = field(default_factory=list)
    best: list[float] = field(default_factory=list)
    spread: list[float] = field(default_factory=list)
    answers: dict[int, np.ndarray] = field(default_factory=dict)
    best_agent: np.ndarray | None = None
    stop: Stop | None = None

    def add(self, swarm: Swarm) -> None:
        offsets = swarm.agents - swarm.consensus
        least = float(swarm.costs.min())
        if not self.best or least < self.best[-1]:
            self.best_agent = swarm.agents[swarm.costs.argmin()]
        else:
            least = self.best[-1]
        self.nfev.append(swarm.nfev)
        self.best.append(least)
        self.spread.append(math.sqrt(np.square(offsets).sum() / offsets.size))
        if swarm.nfev >= MILESTONE * max(self.answers, default=0):
            self.answers[swarm.nfev] = swarm.consensus
        self.stop = self.reason_to_stop(swarm)

    def reason_to_stop(self, swarm: Swarm) -> Stop | None:
        """Judge the swarm that was added last."""
        widest = np.abs(swarm.agents - swarm.consensus).max()
        if not widest <= TOO_FAR:
            return Stop.BLOWN_UP
        if widest <= ROUND_OFF * np.abs(swarm.consensus).max() and _stays_collapsed(self.method):
            return Stop.COLLAPSED
        last_step = swarm.nfev - (self.nfev[-2] if swarm.nit else 0)
        if swarm.nfev + last_step > self.budget:  # another such step cannot be paid for
            return Stop.BUDGET
        if swarm.nit >= self.budget:  # or steps that evaluate nothing would go on for ever
            return Stop.BUDGET
        return None

    def result(self, swarm: Swarm, cost: Cost) -> dict[str, np.ndarray]:
        """The answer ``u`` and the histories, given the last swarm.

        The answer is the consensus, whose cost takes one more evaluation. If that cost is not
        finite, the answer is the best agent. It is also the last of the ``answers``, which the run
        had after ``answers_nfev`` evaluations.
        """
        nfev = np.array(self.nfev)
        best = np.array(self.best)
        u = self.best_agent
        nfev[-1] += 1
        (at_consensus,) = cost(swarm.consensus[np.newaxis].copy())
        if np.isfinite(at_consensus):
            u = swarm.consensus
            best[-1] = min(best[-1], at_consensus)
        answers = self.answers | {nfev[-1]: np.array(u)}
        return {
            "u": np.array(u),
            "nfev": nfev,
            "best": best,
            "spread": np.array(self.spread),
            "answers": np.array(list(answers.values())),
            "answers_nfev": np.array(list(answers)),
        }


def _stays_collapsed(method: Method) -> bool:
    """Algorithm 1's noise vanishes with the spread. Another method may yet revive its swarm."""
    return type(method) is CBO and not callable(method.noise) and method.consensus is None
