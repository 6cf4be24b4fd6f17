"""``solve``: damped Newton descents on balanced equations, from ever new starts.

No swarm moves here, since ranking agents by a sum of squares would depend on each equation's units.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpcbo.solvers.contract import CONVERGED, Report, Task
from gpcbo.solvers.default import basins
from gpcbo.solvers.default.basins import Basin
from gpcbo.solvers.default.batch import Batch, replace
from gpcbo.solvers.default.descent import iteration, phases
from gpcbo.solvers.default.descent.phases import Status
from gpcbo.solvers.default.method import Adaptive
from gpcbo.solvers.default.models.noise import Noise
from gpcbo.solvers.default.models.residuals import Diagnosis
from gpcbo.solvers.default.reporting import plural
from gpcbo.solvers.default.search import exploration, restarts
from gpcbo.solvers.default.search.restarts import Start, StartKind
from gpcbo.solvers.diagnostics import trivial, truncation
from gpcbo.solvers.diagnostics.pinning import is_pinned
from gpcbo.solvers.diagnostics.resolution import unresolved
from gpcbo.solvers.storage.records import stored

NO_ROOT = (
    "No solution was found: x is only the least sum of squares that was seen. The equations may "
    "have none, or may need x0 or more nodes. To fit data, use least_squares."
)
ONLY_PINNED = "No root that the grid resolves was found: x has the least sum of squares."
PINNED = (
    "The answer is not resolved, and may solve the discrete equations only: it changes too much "
    "within one cell. Use more nodes, or grade them so that several lie where it is steep. If the "
    "equations are discrete by nature, as a recurrence is, use least_squares."
)
NEARER = (
    "A root nearer to the guess than the answer was set aside, since the grid does not resolve it. "
    "If that is the one you want, use more nodes, or grade them towards where it is steep."
)
LIMITED = (
    "The answer is limited by the {modes:,} leading modes that were searched: the descent nearest "
    "to the guess left a residual that only the others can remove. Use fewer nodes, or residuals "
    "that each depend on a few nodes and have no noise."
)
FAMILY = (
    "The equations do not determine the solution, so it is one of a family: add a condition, such "
    "as a boundary value, a phase or a normalisation."
)


@stored("default.RootSearch")
@dataclass(frozen=True)
class RootSearch:
    """The roots so far, and the one descent that is under way."""

    latest: Batch  # the agents of the latest start
    start: Start
    noise: Noise
    candidate: Basin | None = None  # that start's descent, until it ends
    roots: tuple[Basin, ...] = ()  # the nearest to the guess or the mean first
    coarse_ends: tuple[np.ndarray, ...] = ()  # where the smooth modes alone have led
    starts: int = 1
    steps: int = 0  # that all of them have taken
    set_aside: tuple[Basin, ...] = ()  # roots that the grid does not resolve
    cautions: tuple[str, ...] = ()  # about the first root
    limited: tuple[Basin, ...] = ()  # descents that ran out of modes, and may have missed a root
    doubt: str = ""  # if one of those ended nearer to the guess than any root


@dataclass(frozen=True)
class Roots:
    """The default method for equations, with that method's ``options`` and its first batch."""

    options: Adaptive
    returns_consensus: ClassVar[bool] = False
    revision: ClassVar[int] = Adaptive.revision

    def start(self, task: Task, rng: np.random.Generator) -> RootSearch:
        """Evaluate the first batch, and begin a descent at the guess or the mean."""
        first = self.options.start(task, rng)
        return _with_candidate(RootSearch(first.latest, first.start, first.noise), task.fitted())

    def step(self, state: RootSearch, task: Task, rng: np.random.Generator) -> RootSearch:
        """Take one iteration of the descent, or draw the next start if there is none."""
        state = replace(state, steps=state.steps + 1)
        if state.candidate is not None:
            state, root = _descend(state, state.candidate, task.fitted(), rng)
            state = state if root is None else _with_root(state, root, task)
            return state if state.candidate else replace(state, doubt=_doubt(state, task.fitted()))
        task = task.fitted()
        start = restarts.following(state.start, state.starts, state.roots, task, rng)
        state = replace(
            state,
            start=start,
            latest=exploration.draw(start, self.options.agents or restarts.DRAWS, task, rng),
            starts=state.starts + 1,
        )
        return _with_candidate(state, task)

    def report(self, state: RootSearch) -> Report:
        """List the roots alone, and say whether the run has ended."""
        best = state.roots[0] if state.roots else None
        shown = state.candidate or best
        stop = None
        if state.candidate is None and (_is_over(state) or "restarts" in self.options.without):
            failure = ONLY_PINNED if state.set_aside else NO_ROOT
            stop = CONVERGED if best else failure
            stop = truncation.ENDED if state.doubt else stop
        return Report(
            consensus=shown.x if shown else state.start.centre,
            swarm=state.latest.x,
            costs=state.latest.values.cost,
            spread=shown.descent.step_size if shown else 0.0,
            minima=tuple(root.minimum for root in state.roots),
            converged=best is not None,
            stop=stop,
            summary=_summary(state),
            cautions=state.cautions,
            noisy=state.noise.random,
            minima_decide=True,
            stops_converged=stop == CONVERGED,
            complete=True,
            doubt=state.doubt,
        )

    def resume(self, report: Report, task: Task, rng: np.random.Generator) -> RootSearch:
        """The stored roots are still roots, since the run has checked the residual."""
        old = self.options.resume(report, task, rng)
        state = RootSearch(old.latest, old.start, old.noise, starts=old.starts)
        for basin in old.basins:
            if basin.converged:
                root = replace(basin, descent=phases.as_root(basin.descent, task))
                state = _with_root(state, root, task)
        return state


MAX_DIRECT_MODES = 300  # up to so many are cheap, and the first descent is plain Newton's method
MODES_FACTOR = 2  # other descents begin with so many times the start's: Newton need not learn them
FIRST_RADIUS = 0.3  # of the scale: short first steps keep different starts apart


def _with_candidate(state: RootSearch, task: Task) -> RootSearch:
    """Begin a descent at the start's first agent that has a finite cost, if any has."""
    finite = np.flatnonzero(np.isfinite(state.latest.values.cost))
    if not finite.size:
        return state
    point = state.latest[int(finite[0])]
    modes = len(task.space.modes)
    direct = state.starts == 1 and modes <= MAX_DIRECT_MODES
    if state.start.kind != StartKind.GUESS and not direct:
        modes = MODES_FACTOR * state.start.modes
    descent = iteration.begin(point, modes, state.noise, task, needs_root=True)
    descent = descent.with_iterate(trust_radius=FIRST_RADIUS)
    return replace(state, candidate=Basin(descent, state.start.cycle_index, point.x[0]))


# Distances, as shares of the functions' size. Larger ones save steps, and may lose a close root.
SAME_ROOT = 1e-3  # two roots that are one
NEAR_ROOT = 1e-2  # a descent that will end at a known root
SAME_COARSE_END = 0.1  # a descent whose smooth modes have ended where an earlier one's did


def _descend(
    state: RootSearch, old: Basin, task: Task, rng: np.random.Generator
) -> tuple[RootSearch, Basin | None]:
    """One iteration of the candidate, and the new root if it has reached one.

    The candidate is dropped as soon as it leads somewhere known.
    """
    new = replace(old, descent=iteration.advance(old.descent, task, rng))
    state = replace(state, candidate=None)
    if new.running and old.descent.on_first_level and not new.descent.on_first_level:
        distances = (basins.distance(new.x, x, new, new, task) for x in state.coarse_ends)
        if any(distance < SAME_COARSE_END for distance in distances):
            return state, None
        state = replace(state, coarse_ends=(*state.coarse_ends, new.x))

    near = SAME_ROOT if new.converged else NEAR_ROOT
    for known in (*state.roots, *state.set_aside):
        if basins.distance(new.x, known.x, new, known, task) < near:
            hit = replace(known, hits=known.hits + 1)
            roots = tuple(hit if root is known else root for root in state.roots)
            return replace(state, roots=roots), None
    if new.converged:
        return state, new
    if new.descent.status == Status.LIMITED:
        return replace(state, limited=(*state.limited, new)), None
    return replace(state, candidate=new if new.running else None), None


def _with_root(state: RootSearch, new: Basin, task: Task) -> RootSearch:
    """List a new root, or set it aside. ``task`` is the user's own, and not the fitted one.

    A root that the grid pins is never a solution. A shape that the grid does not resolve is weaker
    evidence, as a real layer has one too. So it may be the answer, of which the run then warns.
    """
    fitted = task.fitted()
    if is_pinned(new.x, fitted):
        state = replace(state, set_aside=(*state.set_aside, new))
    else:
        roots = sorted([*state.roots, new], key=lambda root: _remoteness(root, fitted))
        runner_up = state.roots[:1] if roots[0] is new else (new,)
        dropped = [root for root in runner_up if _is_unresolved(root, task)]
        kept = tuple(root for root in roots if not any(root is each for each in dropped))
        state = replace(state, roots=kept, set_aside=(*state.set_aside, *dropped))
    return replace(state, cautions=_cautions(state, task))


def _doubt(state: RootSearch, task: Task) -> str:
    """Why the answer cannot be called the nearest solution, if a descent ran out of modes."""
    if not state.limited:
        return ""
    nearest = min([*state.roots[:1], *state.limited], key=lambda end: _remoteness(end, task))
    distances = (basins.distance(nearest.x, root.x, nearest, root, task) for root in state.roots)
    if any(distance < NEAR_ROOT for distance in distances):
        return ""
    return LIMITED.format(modes=nearest.descent.iterate.modes)


def _remoteness(root: Basin, task: Task) -> float:
    return basins.distance_from_guess(root.x, task)


def _is_unresolved(root: Basin, task: Task) -> bool:
    space = task.space
    return bool(unresolved(space.gp, root.x[: space.gp.size], space.box.lower, space.box.upper))


def _cautions(state: RootSearch, task: Task) -> tuple[str, ...]:
    """What may keep the answer from being the solution that the user wants."""
    if not state.roots:
        return (PINNED,)
    answer, *others = state.roots
    fitted = task.fitted()
    nearest = min([answer, *state.set_aside], key=lambda root: _remoteness(root, fitted))
    cautions = (
        FAMILY if answer.descent.diagnosis.undetermined else None,
        trivial.caution(answer.x, answer.cost, [root.x for root in others], task),
        NEARER if nearest is not answer else None,
    )
    return tuple(filter(None, cautions))


MAX_STARTS_WITHOUT_ROOT = 60  # nearly four rounds of the cycle, since a run without one has failed
STEPS_WORTH_A_ROOT = 1250  # after one root, that allows 25 starts of 4 steps, or 11 of 25
WORTH_MENTIONING = 1e-9  # of their terms: equations that hold less well are not exact


def _is_over(state: RootSearch) -> bool:
    """Whether another solution is expected to take more steps than it is worth.

    After n starts have found w solutions, the next finds a new one with the chance
    w (w + 1) / (n (n − 1)) (Boender and Rinnooy Kan 1987). It takes the mean number of steps.
    """
    found = len(state.roots)
    if not found:
        return state.starts >= MAX_STARTS_WITHOUT_ROOT
    steps_to_another = state.steps * (state.starts - 1) / (found * (found + 1))
    return steps_to_another >= STEPS_WORTH_A_ROOT


def _summary(state: RootSearch) -> str:
    text = f"{plural(len(state.roots), 'solution')} found from {plural(state.starts, 'start')}."
    if state.set_aside:
        count = plural(len(state.set_aside), "root was", "roots were")
        text += f" {count} set aside as not resolved by the grid."
        text += " Such a root may still be a true solution: more nodes would tell."
    if state.limited:
        text += f" {plural(len(state.limited), 'descent')} ran out of modes short of a root."
    diagnosis = state.roots[0].descent.diagnosis if state.roots else Diagnosis()
    if diagnosis.relative_residual > WORTH_MENTIONING:
        why = "There are equations to spare, and they"
        if diagnosis.truncated:
            why = "Only the leading modes were searched, and in those the equations"
        text += f" {why} hold to {diagnosis.relative_residual:.0e} of their terms."
    return text
