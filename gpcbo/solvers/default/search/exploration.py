"""From a start to the point where its descent begins, by a swarm or by a few draws.

The search calls ``advance`` until the start ``has_settled``, and then ``hand_over``.
"""

from __future__ import annotations

import numpy as np

from gpcbo.cbo.modal import ModalCBO
from gpcbo.solvers.contract import Task
from gpcbo.solvers.default.basins import Basin
from gpcbo.solvers.default.batch import Batch, best_of, evaluate, replace, rms
from gpcbo.solvers.default.descent import iteration
from gpcbo.solvers.default.descent.phases import Status
from gpcbo.solvers.default.models.noise import first_noise
from gpcbo.solvers.default.options import Options
from gpcbo.solvers.default.search import swarm
from gpcbo.solvers.default.search.restarts import DRAWN, DRAWS, Start, StartKind
from gpcbo.solvers.default.search.swarm import Explorer
from gpcbo.solvers.default.state import SearchPhase, State

# A small swarm follows its best agents closely, so that a small budget still reaches a descent. A
# large one with even weights averages over more traps, and leaves less for the other starts.
SMALL = ModalCBO(agents=16, effective_share=0.25, start_scale=1.0)
LARGE = ModalCBO(agents=96, effective_share=0.8, start_scale=1.0)
MAX_REPEATS = 3  # agents of the first generation that repeat others: few suffice to show noise
AGENTS_PER_REPEAT = 4  # so that a small swarm still has most of its agents to search with
NARROWING = 3  # divides a start's widths if no cost was finite: wide draws are the likely cause
MAX_ATTEMPTS = 3  # at a finite cost, before another start is tried


def first_generation(
    start: Start, descent_credit: float, options: Options, task: Task, rng: np.random.Generator
) -> State:
    """A run's first state. Some of its agents repeat others, to show whether the cost is noisy."""
    method = _sized(SMALL, options)
    repeats = min(MAX_REPEATS, method.agents // AGENTS_PER_REPEAT)
    explorer, batch = swarm.launch(method, start, task, rng, repeats)
    noise = first_noise(batch.values.cost, repeats)
    state = State(batch, start.centre, 0.0, start, noise, task.constraint_tol, descent_credit)
    return _after_batch(replace(state, attempts=1), explorer, batch, task)


def advance(state: State, options: Options, task: Task, rng: np.random.Generator) -> State:
    """One batch: a step of the swarm, or else an attempt to find a finite cost at the start."""
    start = state.start
    if state.explorer is not None:
        explorer, batch = swarm.advance(state.explorer, start, task, rng)
        return _after_batch(state, explorer, batch, task)

    if state.attempts:
        start = replace(start, widths=start.widths / NARROWING)
    state = replace(state, start=start, attempts=state.attempts + 1)
    if start.kind in DRAWN and "refinement" not in options.without:
        return _after_batch(state, None, draw(start, options.agents or DRAWS, task, rng), task)
    # A large swarm pays only among several minima, and not on a penalty for constraints.
    large = start.kind != StartKind.GUESS and len(state.basins) > 1 and not task.has_constraints
    explorer, batch = swarm.launch(_sized(LARGE if large else SMALL, options), start, task, rng)
    return _after_batch(state, explorer, batch, task)


def draw(start: Start, agents: int, task: Task, rng: np.random.Generator) -> Batch:
    """Evaluated draws from a start."""
    weights = start.widths * rng.standard_normal((agents, start.modes))
    centre = task.space.repair(start.centre)
    return evaluate(task, centre + weights @ task.space.modes[: start.modes])


def _sized(method: ModalCBO, options: Options) -> ModalCBO:
    return replace(method, agents=options.agents or method.agents)


def _after_batch(state: State, explorer: Explorer | None, batch: Batch, task: Task) -> State:
    if explorer is not None and np.isinf(explorer.swarm.costs).all():
        explorer = None  # it has nothing to move towards
    consensus = explorer.swarm.consensus if explorer else task.space.repair(state.start.centre)
    return replace(
        state,
        phase=SearchPhase.EXPLORING,
        explorer=explorer,
        latest=batch,
        consensus=consensus,
        spread=rms(batch.x - consensus),
    )


# A swarm has settled once the range of its costs is this share of its largest. Among ripples the
# range stays as large as they are, however small the swarm, until the agents share a basin.
SETTLED_RANGE = 1e-3
FIRST_GENERATIONS = 6  # of the first swarm, so that a small budget still reaches a descent
MAX_GENERATIONS = 100  # on a cost that is rugged at every scale, hops gain more from then on
MAX_STAGNATION = 5  # generations without a lower median cost, as on a plateau or under noise
# Without refinement the swarm itself must find the minimum. It goes on:
UNREFINED_RANGE = 1e-20  # to this share of its largest range, which is near a descent's accuracy,
UNREFINED_STAGNATION = 30  # or until so many generations have not lowered its median cost


def has_settled(state: State, options: Options, task: Task) -> bool:
    """Whether the start has chosen its basin, or is not going to."""
    explorer = state.explorer
    if explorer is None:
        found = state.attempts > 0 and np.isfinite(state.latest.values.cost).any()
        return bool(found) or state.attempts >= MAX_ATTEMPTS
    if "refinement" in options.without:
        closed = explorer.cost_range <= UNREFINED_RANGE * explorer.max_cost_range
        return closed or explorer.stagnation > UNREFINED_STAGNATION
    return (
        explorer.cost_range <= SETTLED_RANGE * explorer.max_cost_range
        or explorer.stagnation >= MAX_STAGNATION
        or explorer.generation >= _most_generations(state, task)
    )


def _most_generations(state: State, task: Task) -> int:
    if state.start.kind == StartKind.GUESS:
        return 1
    if state.starts > 1:
        return MAX_GENERATIONS
    return 1 if task.has_residual else FIRST_GENERATIONS  # residuals make a descent cheap


def hand_over(state: State, options: Options, task: Task) -> Basin | None:
    """The basin that a settled start has chosen; None if it has found no finite cost."""
    explorer = state.explorer
    if explorer is None:
        point, cost_range = _best_draw(state.latest)
        widths = state.start.widths
    else:
        point = _chosen_point(explorer, state, task)
        cost_range = explorer.cost_range
        widths = swarm.widths(explorer, state.start)
    if not np.isfinite(point.cost):
        return None
    descent = iteration.begin(point, len(widths), state.noise, task, cost_range, np.diag(widths))
    if "refinement" in options.without:
        descent = replace(descent, status=Status.STALLED)
    return Basin(descent, state.start.cycle_index, point.x[0])


def _best_draw(draws: Batch) -> tuple[Batch, float]:
    """The best of the first few draws, or of all if those failed, and the range of the costs."""
    merits = swarm.merit(draws, swarm.fit_penalties(draws))
    among = merits[:DRAWS] if np.isfinite(merits[:DRAWS]).any() else merits
    return draws[int(among.argmin())], swarm.cost_range(merits)


def _chosen_point(explorer: Explorer, state: State, task: Task) -> Batch:
    """The guess itself, or else the better of the consensus and the best agent."""
    is_guess = state.start.kind == StartKind.GUESS and explorer.generation == 1
    if is_guess and np.isfinite(state.latest.cost):
        return state.latest[0]
    best_agent = explorer.swarm.agents[explorer.swarm.costs.argmin()]
    both = evaluate(task, np.array([explorer.swarm.consensus, best_agent]))
    return best_of([both[0], both[1]], task)
