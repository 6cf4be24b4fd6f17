"""A swarm of functions, and the loop that steps it."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpcbo.domain.checks import generator, refuse_complex, refuse_large_swarm
from gpcbo.gp import GP

Cost = Callable[[np.ndarray], np.ndarray]  # from (agents, *gp.shape) to (agents,)


@dataclass(frozen=True, eq=False)
class Swarm:
    """The agents after some steps. Its arrays are read-only: a step makes a new swarm.

    Args:
        agents: The functions, ``(agents, *gp.shape)``.
        costs: Their costs, ``(agents,)``. One that was not finite is ``inf``.
        consensus: The swarm's answer, of shape ``gp.shape``.
        nit: The number of steps so far. The loop fills it in.
        nfev: The number of functions evaluated so far. The loop fills it in.
        alpha: The α of its weights; ``None`` is the default rule of `log_weights`.
        attractors: A consensus for each agent, where they do not all move towards the same one.
        memory: Whatever else the next step needs, as arrays, numbers or text by name.

    Example:
        >>> from gpcbo import Swarm
        >>> Swarm(agents=[[1.0, 2.0], [3.0, 6.0]], costs=[0.5, 0.5], consensus=[2.0, 4.0]).offsets
        array([[-1., -2.],
               [ 1.,  2.]])
    """

    agents: np.ndarray
    costs: np.ndarray
    consensus: np.ndarray
    nit: int = 0
    nfev: int = 0
    alpha: float | None = None
    attractors: np.ndarray | None = None
    memory: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        fields = vars(self)
        for name in "agents", "costs", "consensus", "attractors":
            if fields[name] is not None:
                fields[name] = _read_only(np.asarray(fields[name], dtype=float))
        fields["memory"] = {name: _read_only(value) for name, value in self.memory.items()}

    @property
    def offsets(self) -> np.ndarray:
        """U − v: each agent less the consensus that it moves towards."""
        return self.agents - (self.consensus if self.attractors is None else self.attractors)


class Method(ABC):
    """A way to move a swarm. Write `start` and `step`, and `steps` is the loop.

    ``minimize(method=...)`` runs the same two with budgets, checkpoints and workers. It may repeat
    a step, so keep all that changes in the swarm, and draw only from the ``rng`` that is given.

    Example:
        >>> from gpcbo import Method, Swarm, minimize, problems
        >>> class RandomSearch(Method):
        ...     def start(self, cost, gp, rng):
        ...         return self.step(Swarm([], [], gp.mean), cost, gp, rng)
        ...
        ...     def step(self, swarm, cost, gp, rng):
        ...         agents = swarm.consensus + 0.1 * gp.noise(20, rng)
        ...         costs = cost(agents)
        ...         return Swarm(agents, costs, consensus=agents[costs.argmin()])
        >>> line = problems.bvp_1d()
        >>> minimize(line.cost, line.gp, method=RandomSearch(), max_iter=10, rng=0).nit
        10
    """

    @abstractmethod
    def start(self, cost: Cost, gp: GP, rng: np.random.Generator) -> Swarm:
        """Draw the first agents, and return them with their costs and consensus."""

    @abstractmethod
    def step(self, swarm: Swarm, cost: Cost, gp: GP, rng: np.random.Generator) -> Swarm:
        """Move the agents once, and return them with their costs and consensus."""

    def steps(
        self, cost: Cost, gp: GP, rng: int | np.random.Generator | None = None
    ) -> Iterator[Swarm]:
        """Run the method without end. Leave the loop when you have seen enough.

        Args:
            cost: Maps a batch ``(agents, *gp.shape)`` to ``(agents,)``.
            gp: Where the functions live, how smooth they are, and the conditions that they meet.
            rng: A seed or a ``numpy.random.Generator``.

        Yields:
            The first swarm, whose ``nit`` is 0, and then the swarm after each step.

        Example:
            >>> from gpcbo import CBO, problems
            >>> line = problems.bvp_1d()
            >>> for swarm in CBO(agents=20).steps(line.cost, line.gp, rng=0):
            ...     if swarm.nit == 4:
            ...         break
            >>> swarm.nfev, swarm.consensus.shape
            (100, (100,))
        """
        if not callable(cost) or not isinstance(gp, GP):
            raise TypeError("steps takes the cost, which must be callable, and then a GP.")
        refuse_large_swarm(getattr(self, "agents", None), gp.size)
        rng = generator(rng)
        counted = _CountedCost(cost)
        swarm = self.start(counted, gp, rng)
        for nit in itertools.count():
            swarm = replace(swarm, nit=nit, nfev=counted.nfev)
            yield swarm
            swarm = self.step(swarm, counted, gp, rng)


@dataclass
class _CountedCost:
    """The user's cost, called on its own copy of each batch, with its answer checked."""

    cost: Cost
    nfev: int = 0

    def __call__(self, agents: np.ndarray) -> np.ndarray:
        costs = np.asanyarray(self.cost(np.array(agents, dtype=float, order="C")))
        refuse_complex("the cost", costs)
        if costs.size != len(agents) or costs.dtype.kind not in "fiub":
            raise ValueError(
                f"cost returned {costs.dtype} of shape {costs.shape} for a batch of shape "
                f"{np.shape(agents)}. Return one number for each agent, which are on axis 0."
            )
        self.nfev += len(agents)
        costs = np.ma.filled(costs.astype(float), np.inf).ravel()
        return np.where(np.isfinite(costs), costs, np.inf)


def _read_only(value: Any) -> Any:
    """A view of an array that cannot be written to. Any other value is returned as it is."""
    if isinstance(value, np.ndarray) and value.flags.writeable:
        value = value.view()
        value.flags.writeable = False
    return value
