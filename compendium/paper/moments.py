"""A few agents of a run at a few iterations, which is all that a slider needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpcbo import Swarm

SHOWN_AGENTS = 10  # more would hide each other
GROWTH = 1.8  # of the iteration from one moment to the next, since a swarm changes most early on


@dataclass(frozen=True)
class Moment:
    """The first agents and the consensus after ``nit`` iterations."""

    nit: int
    agents: np.ndarray
    consensus: np.ndarray


def keep(moments: list[Moment], swarm: Swarm) -> None:
    """Add a swarm to the list. It replaces the last one, if that came soon after the one before."""
    if len(moments) > 1 and moments[-1].nit < GROWTH * moments[-2].nit:
        moments.pop()
    moments.append(Moment(swarm.nit, swarm.agents[:SHOWN_AGENTS].copy(), swarm.consensus))
