"""The default method, an extension of the paper's: swarms search, and their basins are refined.

This file decides what gets the next iteration. ``swarm`` searches, ``basins`` keeps the minima,
and ``curvature``, ``residual`` and ``handoff`` refine them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from gpcbo._checks import choice, integer
from gpcbo.methods import basins, curvature, handoff, local, residual, swarm
from gpcbo.methods.base import Minimum, Report, Task, Values
from gpcbo.methods.basins import Basin
from gpcbo.methods.batch import Batch, amplitudes, evaluate, rms
from gpcbo.methods.swarm import Swarm

INGREDIENTS = ("covariance", "smooth_first", "refinement", "restarts")

# Each restart's width, relative to the best swarm's, and whether it is one draw's neighbourhood.
_LADDER = (
    (3.0, False), (10.0, True), (1.0, False), (10.0, False),
    (3.0, True), (0.1, False), (30.0, True), (10.0, True),
)  # fmt: skip
_PATIENCE = 30  # swarms in a row that may fail to improve on the best minimum
_KEPT = 8  # unfinished basins that keep their models


@dataclass(frozen=True)
class State:
    latest: Batch
    consensus: np.ndarray
    search: Swarm | Basin | None  # a swarm, then its basin until the smooth modes are spent
    width: float = 1.0
    basins: tuple[Basin, ...] = ()
    swarms: int = 1
    failures: int = 0  # swarms since the best minimum was found
    balance: int = 0  # evaluations that refinement is owed


@dataclass(frozen=True)
class Adaptive:
    """Options of the default method.

    ``agents`` is the size of a searching swarm. ``without`` names ingredients to switch off, to see
    what they earn.
    """

    agents: int = 64
    without: tuple[str, ...] = ()
    returns_consensus: ClassVar[bool] = False

    def __post_init__(self) -> None:
        names = (self.without,) if isinstance(self.without, str) else self.without
        without = tuple(choice("ingredient in without", name, INGREDIENTS) for name in names)
        object.__setattr__(self, "without", without)
        object.__setattr__(self, "agents", integer("agents", self.agents, minimum=4))

    def start(self, task: Task, rng: np.random.Generator) -> State:
        if task.x0 is None:
            first = self._launch(task, task.gp.mean.ravel(), 1.0)
        else:
            first = self._launch(task, task.x0, 0.1)
        moved, batch = swarm.advance(first, task, rng)
        return State(batch, task.box.repair(moved.centre), moved)

    def step(self, state: State, task: Task, rng: np.random.Generator) -> State:
        spent = 0

        def counted(x: np.ndarray) -> Values:
            nonlocal spent
            spent += len(x)
            return task.evaluate(x)

        def counted_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal spent
            spent += 2
            assert task.gradient is not None
            return task.gradient(x)

        metered = replace(task, evaluate=counted, gradient=task.gradient and counted_gradient)
        unfinished = [i for i, basin in enumerate(state.basins) if basin.model is not None]
        if state.search is None and unfinished and (state.balance > 0 or self._searched(state)):
            state = self._refine(state, unfinished[0], metered, rng)
            return replace(state, balance=state.balance - spent * (len(state.basins) > 1))
        state = self._search(state, metered, rng)
        return replace(state, balance=state.balance + spent)

    def report(self, state: State) -> Report:
        minima = tuple(
            Minimum(at.x[0], at.cost, float(at.values.violation[0]), b.model is None, b.hits)
            for b in state.basins
            for at in [b.local.at]
        )
        stop = None
        if state.search is None and self._searched(state) and all(m.converged for m in minima):
            stop = f"None of {state.swarms} swarms of different widths found a finite cost."
            if minima:
                stop = (
                    f"Converged: {state.swarms} swarms found {len(minima)} distinct "
                    f"minim{'um' if len(minima) == 1 else 'a'}, and {minima[0].hits} of them "
                    "ended at the best."
                )
        agents, converged = state.latest, bool(minima) and minima[0].converged
        spread = rms(agents.x - state.consensus)
        return Report(
            state.consensus, agents.x, agents.values.cost, spread, minima, converged, stop
        )

    def _searched(self, state: State) -> bool:
        """Whether another minimum is unlikely, by the rule of Boender and Rinnooy Kan (1987)."""
        found = max(len(state.basins), 1)
        enough = max(2 * found**2 + 3 * found + 2, len(_LADDER) + 1)
        return "restarts" in self.without or state.swarms >= enough or state.failures >= _PATIENCE

    def _modes(self, task: Task) -> int:
        gp = task.gp
        smooth = 12 * gp.domain.dim * (gp.components or 1)
        return min(len(gp.modes), 1000 if "smooth_first" in self.without else min(smooth, 96))

    def _launch(self, task: Task, centre: np.ndarray, sigma: float) -> Swarm:
        return swarm.launch(centre, sigma, np.eye(self._modes(task)), self.agents)

    def _restart(self, state: State, task: Task, rng: np.random.Generator) -> State:
        factor, nearby = _LADDER[state.failures % len(_LADDER)]
        width = factor * (state.basins[0].width if state.basins else 1.0)
        centre, sigma = task.gp.mean.ravel(), width
        if nearby:
            modes = task.gp.modes[: self._modes(task)]
            centre, sigma = centre + width * rng.standard_normal(len(modes)) @ modes, width / 30
        search = self._launch(task, task.box.repair(centre), sigma)
        return replace(state, search=search, width=width, swarms=state.swarms + 1)

    def _search(self, state: State, task: Task, rng: np.random.Generator) -> State:
        if state.search is None:
            state = self._restart(state, task, rng)
        search = state.search
        if isinstance(search, Swarm):
            search, batch = swarm.advance(search, task, rng, "covariance" not in self.without)
            consensus = task.box.repair(search.centre)
            state = replace(state, latest=batch, consensus=consensus, search=search)
            if not self._settled(state, search, task):
                return state
            search = self._basin(state, search, task)
            if search is None:
                return replace(state, search=None, failures=state.failures + 1)
        else:
            assert search is not None
            search, batch = basins.refine(search, task, rng, self.agents)
            state = replace(state, latest=batch, consensus=search.local.at.x[0])
        if search.model is not None and search.local.coarse:
            return replace(state, search=search)
        known = basins.enter(state.basins, search, task)
        failures = (
            0 if known[0].hits == 1 and known[0].local is search.local else state.failures + 1
        )
        return replace(state, search=None, basins=known, failures=failures)

    def _settled(self, state: State, search: Swarm, task: Task) -> bool:
        """Whether the swarm has chosen its basin."""
        if not np.isfinite(state.latest.values.cost).any():
            return search.stale >= 3
        if search.contrast == 0:
            return True
        if "refinement" in self.without:
            return search.spread < 1e-10 * search.widest or search.stale > 30
        longest = 20 + 2 * len(search.factor)
        if task.has_residual:  # its model is cheap enough to take over early
            longest = 3 if state.swarms == 1 or state.swarms % 2 else 12
        return search.spread < 0.03 * search.widest or search.age >= longest or search.stale > 12

    def _basin(self, state: State, search: Swarm, task: Task) -> Basin | None:
        """Hand a swarm's best point to the model that suits the task."""
        starts = (
            [search.centre] if task.x0 is None or state.swarms > 1 else [search.centre, task.x0]
        )
        centres = evaluate(task, np.array(starts))
        options = [centres[i] for i in range(len(starts))]
        if not task.has_constraints or not np.isfinite(centres.values.cost).any():
            options.append(state.latest[int(state.latest.values.cost.argmin())])
        at = min(options, key=lambda at: at.standing(task.constraint_tol))
        if not np.isfinite(at.cost):
            return None
        n = len(search.factor)
        prior = float(np.linalg.norm(amplitudes(task.gp.modes[:n])))
        scale = max(rms(at.x - task.gp.mean.ravel()), 0.1 * min(state.width, 1.0) * prior)
        begun = local.begin(at, scale, n, task)
        model: basins.Model | None
        if "refinement" in self.without:
            model = None
        elif task.gradient is not None:
            model = handoff.Handoff()
        elif task.has_residual:
            model = residual.Response(np.zeros((0, 0)))
        else:
            model = curvature.begin(begun, search.sigma * search.factor, search.contrast)
        return Basin(begun, model, state.width, at.x[0])

    def _refine(self, state: State, index: int, task: Task, rng: np.random.Generator) -> State:
        basin, batch = basins.refine(state.basins[index], task, rng, self.agents)
        others = state.basins[:index] + state.basins[index + 1 :]
        if basin.model is None:
            known = basins.enter(others, basin, task)
        else:
            known = basins.ranked((*others, basin), task)
        return replace(state, latest=batch, consensus=basin.local.at.x[0], basins=known)
