"""Polarised CBO, to pass as ``CBO(consensus=...)``. It is no part of the paper."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gpcbo.cbo.cbo import consensus, log_weights
from gpcbo.cbo.swarm import Swarm
from gpcbo.domain.checks import MAX_VALUES, choice, integer, positive
from gpcbo.gp import GP


@dataclass(frozen=True)
class Polarised:
    """Each agent has a consensus of the agents near it, so one swarm can hold several minima.

        vᵢ = Σ U k(‖U − Uᵢ‖) exp(−α f(U)) / Σ k(‖U − Uᵢ‖) exp(−α f(U))

    The method is that of Bungert, Roith and Wacker (arXiv:2211.05238). A step measures the distance
    between every two agents.

    Args:
        radius: The reach of the kernel k. Take less than the distance between two minima.
        kernel: ``"ball"`` is 1 within the radius and 0 beyond it. ``"gaussian"`` is
            exp(−d² / (2 radius²)). That is never 0, so a large α lets the best cluster draw in the
            others.
        norm: ``"L2"``, ``"H1"`` or ``"H2"``: the norm of the distance d.

    Example:
        >>> from gpcbo import CBO, Polarised, problems
        >>> bratu = problems.bratu(nodes=21)
        >>> method = CBO(agents=30, start_scale=10, consensus=Polarised(radius=1))
        >>> for swarm in method.steps(bratu.cost, bratu.gp, rng=0):
        ...     if swarm.nit == 30:
        ...         break
        >>> heights = swarm.attractors[:, 10]
        >>> bool(heights.min() < 1 and heights.max() > 3)
        True
    """

    radius: float
    kernel: Literal["ball", "gaussian"] = "ball"
    norm: str = "L2"

    def __call__(self, swarm: Swarm, gp: GP, rng: np.random.Generator) -> np.ndarray:
        # `consensus` shifts the exponents that it is given, here those of one agent's neighbours.
        # So the weights of a cluster far worse than the best do not underflow.
        distances = self._distances(swarm.agents, gp)
        if self.kernel == "gaussian":
            exponents = (distances / self.radius) ** 2 / 2 - log_weights(swarm.costs, swarm.alpha)
            return np.array([consensus(swarm.agents, row, alpha=1.0) for row in exponents])
        balls = distances <= self.radius
        return np.array(
            [consensus(swarm.agents[near], swarm.costs[near], swarm.alpha) for near in balls]
        )

    def leaders(self, agents: np.ndarray, costs: np.ndarray, gp: GP) -> np.ndarray:
        """Find the agents that have no better one within the radius: one for each cluster.

        An agent with no neighbour never moves, and is listed too. Its cost tells it from a minimum.

        Args:
            agents: The functions, ``(agents, *gp.shape)``.
            costs: Their costs. An agent whose cost is not finite leads nothing.
            gp: The GP in whose norm they are measured.

        Returns:
            Their indices, best first. Of two with the same cost, the earlier counts as better.

        Example:
            >>> import numpy as np
            >>> from gpcbo import GP, Grid, Matern, Polarised
            >>> agents = np.array([[0.0, 0.0], [0.1, 0.1], [5.0, 5.0]])
            >>> gp = GP(Grid([0, 1]), Matern())
            >>> Polarised(radius=1).leaders(agents, np.array([3.0, 2.0, 1.0]), gp).tolist()
            [2, 1]
        """
        order = np.argsort(costs, kind="stable")
        order = order[np.isfinite(costs[order])]
        near = self._distances(agents[order], gp) <= self.radius
        has_better_neighbour = np.tril(near, k=-1).any(axis=1)
        return order[~has_better_neighbour]

    def _distances(self, agents: np.ndarray, gp: GP) -> np.ndarray:
        """‖Uᵢ − Uⱼ‖, a row at a time: all the differences at once could fill the memory."""
        count = integer("agents", len(agents), 0, maximum=math.isqrt(MAX_VALUES))
        lower = np.zeros((count, count))
        for i in range(1, len(agents)):
            lower[i, :i] = gp.norm(agents[:i] - agents[i], self.norm)
        return lower + lower.T

    def __post_init__(self) -> None:
        positive("radius", self.radius, infinite=True)
        choice("kernel", self.kernel, ("ball", "gaussian"))
        choice("norm", self.norm, ("L2", "H1", "H2"))
