"""Modal CBO, our extension of Algorithm 1. An agent is mean + z @ modes, and its trial is

    z′ = z − λ (z − v) + √(λ (2 − λ)) s ξ,    v = Σ z exp(−α f) / Σ exp(−α f).

ξ is white, and s is the swarm's spread around v in each mode. The agent moves only if its trial is
no worse. α keeps a quarter of the agents effective. docs/modal.md gives the reasons.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpcbo.cbo.cbo import consensus
from gpcbo.cbo.schedules import EffectiveAlpha
from gpcbo.cbo.swarm import Cost, Method, Swarm
from gpcbo.domain.checks import flag, integer, positive
from gpcbo.gp import GP

# A first swarm has the width scale / (1 + (k / knee)²) in a component's mode k.
WIDE = 5.0, np.inf  # it finds distant and rough minima
QUIET = 1.0, 12.0  # its cost, and so its pace, does not depend on the mesh
NARROW = 0.1, 12.0  # it stays in the basin of a good guess
PROMISING = 2  # agents that must beat the centre for a width to be kept: one may be luck

STUCK = 0.1  # while a smaller share of trials succeeds, the agents straddle a valley or a hill,
RETREAT = 0.95  # and the noise shrinks by this factor in each step
NEIGHBOURS = 4  # on each side of a mode, whose variance is pooled with its own
MOST_POOLED = 5.0  # times a mode's own variance, so that a stiff mode can shrink beside soft ones
PULL = 0.2  # of the way back within the bounds, beyond which the cost is flat, in each step
ROUND_OFF = 1e-14  # of a function's size: a projection that moves it less has met no bound
NEGLIGIBLE_NOISE = 0.01  # of the costs' variance: less does not upset the order of the agents


@dataclass(frozen=True)
class ModalCBO(Method):
    """CBO whose noise is sized mode by mode, and whose agents move only if they gain.

    Args:
        agents: The number of agents, N.
        effective_share: The effective sample size of the weights, as a share of the agents.
        lam: The drift λ. At 1 each trial is drawn around the consensus.
        pooling: The share of a mode's variance that is taken from its neighbours. Without it, some
            of the many modes freeze by chance.
        feedback: How strongly the share of trials that succeed corrects the size of the noise.
        greedy: Whether an agent stays where it is if its trial is worse.
        start_scale: A factor on the GP's standard deviation, for the first swarm. ``None`` takes a
            wide swarm if some of it beats the GP's mean, and otherwise a quiet one.
        knee: With ``start_scale``, the mode beyond which the first swarm is quiet.

    Example:
        >>> from gpcbo import ModalCBO, problems
        >>> line = problems.bvp_1d(30)
        >>> for swarm in ModalCBO().steps(line.cost, line.gp, rng=0):
        ...     if swarm.nit == 200:
        ...         break
        >>> bool(abs(swarm.consensus - line.exact).max() < 1e-4)
        True
    """

    agents: int = 50
    effective_share: float = 0.25
    lam: float = 1.0
    pooling: float = 0.03
    feedback: float = 0.15
    greedy: bool = True
    start_scale: float | None = None
    knee: float = np.inf

    def start(
        self, cost: Cost, gp: GP, rng: np.random.Generator, x0: np.ndarray | None = None
    ) -> Swarm:
        """Draw agents around the mean or ``x0``, which is agent 0, as widely as is promising."""
        origin = gp.mean if x0 is None else x0
        widths = [WIDE, QUIET] if x0 is None else [WIDE, QUIET, NARROW]
        if self.start_scale is not None:
            widths = [(self.start_scale, self.knee)]
        components = _components(gp)
        k = _ranks(components)
        for scale, knee in widths:
            z = scale / (1 + (k / knee) ** 2) * rng.standard_normal((self.agents, len(k)))
            z[0] = 0
            agents = _functions(z, origin, gp)
            costs = cost(agents)
            if np.sum(costs < costs[0]) >= PROMISING:
                break
        memory = {
            "z": z,  # the agents in the modes, before any bounds
            "origin": origin,  # the function at z = 0
            "components": components,
            "acceptance": 0.5,  # the share of the last trials that succeeded
            "boldness": 1.0,  # a factor on the noise, below 1 only while few trials succeed
            "noise": 0.0,  # by how much a cost last changed when it was evaluated again
            "moved": np.zeros(self.agents, bool),
        }
        return self._with_consensus(Swarm(agents, costs, origin, memory=memory), gp)

    def step(self, swarm: Swarm, cost: Cost, gp: GP, rng: np.random.Generator) -> Swarm:
        """The update rule: a trial for each agent, which it takes if that is no worse."""
        z = swarm.memory["z"]
        offsets = z - swarm.memory["v"]
        xi = rng.standard_normal(z.shape)
        spread = self.spread(swarm)
        trial = z - self.lam * offsets + np.sqrt(self.lam * (2 - self.lam)) * spread * xi
        functions = _functions(trial, swarm.memory["origin"], gp)

        suspects = self.perhaps_lucky(swarm)
        evaluated = cost(np.concatenate([functions, swarm.agents[suspects]]))
        new = evaluated[: len(z)]
        old = swarm.costs.copy()
        old[suspects] = evaluated[len(z) :]

        moved = new <= old if self.greedy else np.ones(len(z), bool)
        agents = swarm.agents.copy()
        agents[moved] = functions[moved]
        acceptance = np.mean(new < old) + np.mean((new == old) & (new < np.inf)) / 2
        boldness = swarm.memory["boldness"] * (RETREAT if acceptance < STUCK else 1 / RETREAT)
        memory = swarm.memory | {
            "z": np.where(moved[:, None], trial, z),
            "acceptance": acceptance,
            "boldness": min(boldness, 1.0),
            "noise": _scatter(swarm.costs[suspects], old[suspects]),
            "moved": moved,
        }
        swarm = replace(swarm, agents=agents, costs=np.where(moved, new, old), memory=memory)
        return self._with_consensus(swarm, gp)

    def spread(self, swarm: Swarm) -> np.ndarray:
        """The size s of the noise in each mode.

        It is the agents' spread around the consensus, blended with that of the neighbouring modes.
        It grows a little if more than half of the last trials succeeded, or if the cost's own noise
        is hiding the differences between the agents. It shrinks while hardly any trial succeeds.
        """
        memory = swarm.memory
        variance = np.mean((memory["z"] - memory["v"]) ** 2, axis=0)
        nearby = np.minimum(_local_mean(variance, memory["components"]), MOST_POOLED * variance)
        spread = np.sqrt((1 - self.pooling) * variance + self.pooling * nearby)
        factor = np.exp(self.feedback * (memory["acceptance"] - 0.5 + _noise_share(swarm)))
        factor *= memory["boldness"]
        # Nothing would stop the growth of a mode that the cost does not feel.
        return np.minimum(factor * spread, np.maximum(spread, WIDE[0]))

    def perhaps_lucky(self, swarm: Swarm) -> np.ndarray:
        """Which agents to evaluate again, since a lucky sample would hold its agent for ever.

        They are the best agent and, while noise matters, all that stayed put in the last step.
        """
        suspects = ~swarm.memory["moved"] & (_noise_share(swarm) > NEGLIGIBLE_NOISE)
        suspects[swarm.costs.argmin()] = True
        return suspects

    def _with_consensus(self, swarm: Swarm, gp: GP) -> Swarm:
        """Weigh agents that have just been evaluated."""
        alpha = EffectiveAlpha(self.effective_share)(swarm)
        v = consensus(swarm.memory["z"], swarm.costs, alpha)
        free = swarm.memory["origin"] + (v @ gp.modes).reshape(gp.shape)
        function = gp.project(free)
        if not np.allclose(function, free, rtol=0, atol=ROUND_OFF * np.abs(free).max()):
            v = v + PULL * gp.whiten((function - free).ravel())
        return replace(swarm, alpha=alpha, consensus=function, memory=swarm.memory | {"v": v})

    def __post_init__(self) -> None:
        object.__setattr__(self, "agents", integer("agents", self.agents, minimum=4))
        if positive("effective_share", self.effective_share) > 1:
            raise ValueError(f"effective_share must be at most 1, not {self.effective_share}.")
        if positive("lam", self.lam) >= 2:
            raise ValueError(
                f"lam must be below 2, not {self.lam}: from there on nothing is drawn."
            )
        if positive("pooling", self.pooling, zero=True) > 1:
            raise ValueError(f"pooling is a share, so it must be at most 1, not {self.pooling}.")
        positive("feedback", self.feedback, zero=True)
        flag("greedy", self.greedy)
        if self.start_scale is not None:
            positive("start_scale", self.start_scale)
        elif self.knee != np.inf:
            raise ValueError("knee shapes a first swarm of a given size: give start_scale as well.")
        positive("knee", self.knee, infinite=True)


def _functions(z: np.ndarray, origin: np.ndarray, gp: GP) -> np.ndarray:
    """The functions whose weights in the modes are the rows of ``z``."""
    return gp.project(origin + (z @ gp.modes).reshape(len(z), *gp.shape))


def _components(gp: GP) -> np.ndarray:
    """A label for each mode, which those of one component share: the first value that it moves."""
    return (gp.modes != 0).argmax(axis=1)


def _ranks(components: np.ndarray) -> np.ndarray:
    """The place of each mode among those of its own component, from 0."""
    ranks = np.zeros(len(components))
    for label in np.unique(components):
        own = components == label
        ranks[own] = np.arange(own.sum())
    return ranks


def _local_mean(values: np.ndarray, components: np.ndarray) -> np.ndarray:
    """The mean over each mode and its neighbours in the same component."""
    window = np.full(2 * NEIGHBOURS + 1, 1 / (2 * NEIGHBOURS + 1))
    means = np.empty(len(values))
    for label in np.unique(components):
        own = components == label
        means[own] = np.convolve(np.pad(values[own], NEIGHBOURS, "reflect"), window, "valid")
    return means


def _scatter(first: np.ndarray, second: np.ndarray) -> float:
    """The standard deviation of a cost, from two evaluations of the same agents."""
    finite = np.isfinite(first) & np.isfinite(second)
    if not finite.any():
        return 0.0
    return float(
        np.hypot.reduce(np.abs(first[finite] - second[finite])) / np.sqrt(2 * finite.sum())
    )


def _noise_share(swarm: Swarm) -> float:
    """The share of the variance of the agents' costs that is noise."""
    noise = swarm.memory["noise"]
    if noise == 0:
        return 0.0
    costs = swarm.costs[np.isfinite(swarm.costs)]
    deviation = np.subtract(*np.percentile(costs, [84, 16])) / 2  # outliers leave this alone
    return float((noise / max(deviation, noise)) ** 2)
