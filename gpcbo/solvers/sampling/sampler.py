"""The phases of ``posterior``, and whether to trust what they have drawn."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, ClassVar

import numpy as np

from gpcbo.domain.checks import integer
from gpcbo.solvers.contract import Report, Task
from gpcbo.solvers.diagnostics import conflict
from gpcbo.solvers.run.space import Space
from gpcbo.solvers.sampling import annealing, chains, rivals
from gpcbo.solvers.sampling.diagnostics import agreement, variance_ess
from gpcbo.solvers.sampling.target import functions, noise_level
from gpcbo.solvers.storage.records import stored

FEWEST_CHAINS = 16  # with fewer, their means say too little of the effective sample size
LEAST_ESS = 400  # it gives a mean to a twentieth of the standard deviation
SWARM_A_CHAIN = 4  # the least number of agents in a swarm, for each chain
DRAWS_AN_EFFECTIVE = 10  # the most draws that are stored, for each effective sample asked for
DRAWS_A_CHAIN = 100  # so many may always be stored, however many chains there are
CHECK_EVERY = 8  # draws: a check of all nodes takes longer than a cheap cost does
WATCHED = 1000  # nodes, at most: more cost memory and tell nothing new
RHAT = 1.05  # the most that chains in agreement show, at the worst of many nodes
DRIFT = 5.0  # likewise, in standard errors
NOISE = 0.3  # in the cost; below it, the log density is off by less than 0.05
UNRESOLVED = 0.01  # of the prior's variance: what the modes of a large GP may lack
DISTRUST = "The samples cannot be trusted:"


class Phase(Enum):
    """What the next iteration does."""

    ANNEALING = auto()  # a swarm seeks a Gaussian near the posterior
    CHAINS = auto()  # chains draw until they agree
    SEARCH = auto()  # the default method seeks a mode that they have missed


@stored("sampling.Sampling")
@dataclass(frozen=True)
class Sampling:
    """The swarm, then the chains, and the search for other modes once they agree."""

    swarm: annealing.Swarm | None = None
    walk: chains.Chains | None = None
    search: rivals.Search = rivals.Search()
    rhat: float = np.inf
    ess: float = 0.0
    agreed: bool = False
    noise: float = 0.0  # the cost's standard deviation
    cautions: tuple[str, ...] = ()  # from a check of the prior where the chains began

    @property
    def phase(self) -> Phase:
        if self.walk is None:
            return Phase.ANNEALING
        return Phase.SEARCH if self.agreed else Phase.CHAINS


@dataclass(frozen=True)
class Sampler:
    """The options of ``posterior``.

    Args:
        agents: The number of chains.
        ess: The effective sample size to reach at every node.
    """

    agents: int = 32
    ess: int = 700

    def __post_init__(self) -> None:
        object.__setattr__(self, "agents", integer("agents", self.agents, FEWEST_CHAINS))
        object.__setattr__(self, "ess", integer("ess", self.ess, LEAST_ESS))


@dataclass(frozen=True)
class Posterior:
    """A ``Sampler`` on a space, as a method for the loop."""

    options: Sampler
    space: Space
    returns_consensus: ClassVar[bool] = True
    revision: ClassVar[int] = 1003

    def __post_init__(self) -> None:
        space = self.space
        free = np.r_[~space.gp.fixed, np.ones(len(space.parameters), bool)]
        if (free & ~space.movable).any():
            raise ValueError(
                "bounds with lower equal to upper leave the posterior no probability. Fix those "
                "values by gp.condition(...), and pass a known parameter through args=."
            )

    def start(self, task: Task, rng: np.random.Generator) -> Sampling:
        return Sampling(annealing.begin(task.x0, SWARM_A_CHAIN * self.options.agents, task, rng))

    def resume(self, report: Report, task: Task, rng: np.random.Generator) -> Sampling:
        return self.start(replace(task, x0=report.consensus), rng)

    def step(self, state: Sampling, task: Task, rng: np.random.Generator) -> Sampling:
        if state.phase is Phase.ANNEALING:
            return self._anneal(state, task, rng)
        if state.phase is Phase.CHAINS:
            return self._draw(state, task, rng)
        assert state.walk
        return replace(state, search=rivals.step(state.search, state.walk, task, rng))

    def _anneal(self, state: Sampling, task: Task, rng: np.random.Generator) -> Sampling:
        """Move the swarm or, once it has settled, start the chains from it."""
        assert state.swarm
        agents = self.options.agents
        if not state.swarm.settled:
            return Sampling(annealing.step(state.swarm, SWARM_A_CHAIN * agents, task, rng))
        walk = chains.begin(state.swarm, agents, task, rng)
        noise = noise_level(walk.z[-1], walk.costs[-1], task)
        # A conflict may keep the chains from ever agreeing, and so the search from checking.
        centre = self.space.repair(functions(state.swarm.law.mean, self.space))
        finding = conflict.check(centre, task, converged=False)
        return Sampling(walk=walk, noise=noise, cautions=finding.cautions)

    def _draw(self, state: Sampling, task: Task, rng: np.random.Generator) -> Sampling:
        """Add a draw to each chain, and now and then test whether they agree."""
        assert state.walk
        wanted = self.options.ess
        most_draws = max(DRAWS_AN_EFFECTIVE * wanted // self.options.agents, DRAWS_A_CHAIN)
        walk = chains.step(state.walk, most_draws, task, rng)
        if len(walk.z) % CHECK_EVERY:
            return replace(state, walk=walk)

        x = walk.z[walk.kept] @ self.space.modes[:, self._watched()]
        rhat, ess, drift = agreement(np.dstack([x, walk.costs[walk.kept]]))
        ess = min(ess, variance_ess(x))
        state = replace(state, walk=walk, rhat=rhat, ess=ess)
        if rhat <= RHAT and ess >= wanted and drift <= DRIFT:
            return replace(state, agreed=True, noise=noise_level(walk.z[-1], walk.costs[-1], task))
        return state

    def report(self, state: Sampling) -> Report:
        z, costs = self._draws(state)
        swarm = self.space.repair(functions(z[-1], self.space))
        mean = self.space.repair(functions(z.mean(axis=(0, 1)), self.space))
        spread = float(np.sqrt(np.mean((swarm - mean) ** 2)))
        doubt = self._doubt(state)
        summary = ""
        if state.ess:
            summary = (
                f"At the worst node, R-hat is {state.rhat:.3f} and the effective sample size is "
                f"{state.ess:.0f}."
            )
        stop = None
        if state.search.done:
            stop = "The chains agree" + ("." if doubt else ", and a search found no other mode.")
        return Report(
            mean,
            swarm,
            costs[-1],
            spread,
            converged=not doubt,
            stop=stop,
            cautions=state.cautions if state.search.cautions is None else state.search.cautions,
            summary=summary,
            complete=True,
            doubt=f"{DISTRUST} {doubt}" if doubt else "",
        )

    def fields(self, state: Sampling | None, fallback: np.ndarray) -> dict[str, Any]:
        """What a result has of the samples. Without a state they are the one agent ``fallback``."""
        space = self.space
        if state is None:
            state = Sampling()
            flat = fallback[None]
        else:
            z, costs = self._draws(state)
            z = z[np.isfinite(costs)] if np.isfinite(costs).any() else z[-1]
            flat = space.repair(functions(z, space))
        samples = flat[:, : space.gp.size].reshape(-1, *space.gp.shape)
        return {
            "samples": samples,
            "x": samples.mean(axis=0),
            "std": samples.std(axis=0),
            "parameter_samples": space.named(flat),
            "parameters": space.named(flat.mean(axis=0)),
            "parameter_std": space.named(flat.std(axis=0)),
            "rhat": state.rhat,
            "ess": state.ess,
            "fun_error": state.noise,
        }

    def _watched(self) -> np.ndarray:
        """The parameters and nodes at which the chains must agree."""
        free = np.flatnonzero(self.space.movable)
        nodes, parameters = np.split(free, [np.searchsorted(free, self.space.gp.size)])
        shuffled = np.random.default_rng(0).permutation(nodes)  # the same at every call
        return np.r_[shuffled[:WATCHED], parameters]

    def _draws(self, state: Sampling) -> tuple[np.ndarray, np.ndarray]:
        """The draws that count, and their costs. A swarm counts as one draw of each agent."""
        if state.walk:
            return state.walk.z[state.walk.kept], state.walk.costs[state.walk.kept]
        assert state.swarm
        return state.swarm.z[None], state.swarm.costs[None]

    def _doubt(self, state: Sampling) -> str:
        """Why the samples cannot be trusted; empty if they can."""
        if state.noise > NOISE:
            return (
                f"the cost is noisy, with a standard deviation of {state.noise:.2g}. Average it or "
                f"fix its seed, so that this is below {NOISE}."
            )
        if self.space.gp.unresolved > UNRESOLVED:
            return (
                f"they lack the {self.space.gp.unresolved:.0%} of the GP's variance that lies "
                "outside its modes. Use fewer nodes or a smoother kernel."
            )
        if state.phase is Phase.ANNEALING:
            return "they are a swarm that is still looking for the posterior. Allow a longer run."
        if state.phase is Phase.CHAINS:
            return (
                f"the chains have not yet settled, with R-hat at most {RHAT} and an effective "
                f"sample size of {self.options.ess}. Allow a longer run; if these do not improve, "
                "the posterior may have several modes."
            )
        if not state.search.done:
            return (
                "the chains agree, but the search for other modes is not done. Allow a longer run."
            )
        if state.search.missed:
            return (
                "the posterior has another mode, which they miss. List the modes by minimize(..., "
                "prior=True), and sample each within bounds that exclude the others."
            )
        return ""
