"""Which swarm takes the next step, where a new one starts, and when the search is over.

Two swarms are under way. The leader has the best point so far. The challenger goes on for as long
as it may still beat the leader or agree with it, and then makes way for a new one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from gpcbo.cbo import Swarm
from gpcbo.cbo.modal import ModalCBO
from gpcbo.solvers.contract import CONVERGED, INFEASIBLE, UNBOUNDED, Minimum, Report, Task
from gpcbo.solvers.diagnostics import truncation, unfelt
from gpcbo.solvers.modal import evidence
from gpcbo.solvers.modal.candidate import Candidate, Standing, advance, launch
from gpcbo.solvers.modal.evidence import Basin
from gpcbo.solvers.storage.records import stored
from gpcbo.solvers.swarms import register


class Centre(StrEnum):
    """What a new swarm is drawn around."""

    MEAN = "mean"
    GUESS = "guess"  # x0, or else the mean
    LEADER = "leader"


class Start(NamedTuple):
    """A kind of challenger. Without a ``scale``, it is as wide as the method's options say."""

    centre: Centre
    scale: float | None = None
    knee: float = np.inf


STARTS = (
    Start(Centre.MEAN),
    Start(Centre.GUESS),
    Start(Centre.MEAN, 5.0, 12.0),
    Start(Centre.MEAN),
    Start(Centre.GUESS),
    Start(Centre.MEAN, 15.0, 12.0),
)
# A leader that has settled unconfirmed may have frozen. Every other start is then around it.
HOPS = Start(Centre.LEADER, 1.0, 24.0), Start(Centre.LEADER, 0.1, 24.0)
NARROWING = 0.3  # while no cost has been finite, every other start is narrower by powers of this
NARROWEST = 20  # the power at which they begin again
# A challenger's centre is moved a little, in the smoothest modes. Swarms that shared an agent
# could agree merely by collapsing onto it.
SHIFT = 0.1  # of the GP's deviation, at most
SHIFTED_MODES = 4  # for each component and parameter

FALLING = 0.1  # of its cost: while the leader may gain this much, it takes every step
TURNS = 3  # after that it takes one step in so many, and under noise all but one
HOPE = 1 / 3  # of what a challenger may gain: its credit, while the leader is still improving
SETTLING = 10  # tolerances: a leader with less to gain is worth confirming
SWARMS_A_MINIMUM = 4  # the search ends after so many for each basin that it has seen, and two more
PATIENCE = 12  # or after so many in a row that have not improved on the leader

UNCONFIRMED = (
    "No two swarms ended at the same cost, so the best may have frozen short of a minimum. That "
    "happens at kinks and in narrow valleys. Pass the result as x0 to the default method."
)


@stored("modal.Search")
@dataclass(frozen=True)
class Search:
    """The state of a run."""

    leader: Candidate
    latest: Swarm  # the one that moved last
    challenger: Candidate | None = None
    overtaken: bool = False  # whether the leader is the newer of the two
    basins: tuple[Basin, ...] = ()  # where swarms have ended, best first
    swarms: int = 1
    tried: int = 0  # how many of them were from STARTS
    failures: int = 0  # swarms in a row that have not improved on the leader
    steps: int = 0
    report: Report | None = None
    doubt: str = ""  # why a confirmed leader may yet be no minimum


class ModalSearch:
    """Modal CBO under the run loop's contract."""

    returns_consensus = False

    def __init__(self, method: ModalCBO) -> None:
        register(Swarm)
        self.method = method
        self.revision = getattr(method, "revision", 1)

    def start(self, task: Task, rng: np.random.Generator) -> Search:
        task.refuse_gradient("method='modal'")
        task = task.fitted()
        leader = launch(self.method, task.x0, task, rng)
        return _reported(Search(leader, leader.swarm), task)

    def resume(self, report: Report, task: Task, rng: np.random.Generator) -> Search:
        """Start from the best point, and keep the stored minima on the list."""
        best = report.minima[0].x if report.minima else report.consensus
        task = task.fitted()
        leader = launch(self.method, best, task, rng)
        basins = tuple(
            Basin(Standing(old.x, old.fun, old.violation, old.error), old.hits, old.converged)
            for old in report.minima
        )
        return _reported(Search(leader, leader.swarm, basins=basins), task)

    def step(self, state: Search, task: Task, rng: np.random.Generator) -> Search:
        task = task.fitted()
        if _is_leaders_turn(state, task):
            leader = advance(state.leader, self.method, task, rng)
            state = replace(state, leader=leader, latest=leader.swarm)
        elif state.challenger:
            challenger = advance(state.challenger, self.method, task, rng)
            state = replace(state, challenger=challenger, latest=challenger.swarm)
        else:
            state = self._challenge(state, task, rng)
        compared = _compare(replace(state, steps=state.steps + 1), task)
        if not _is_confirmed(compared, task):
            compared = replace(compared, doubt="")
        elif not self.report(state).converged:
            compared = replace(compared, doubt=_doubt(compared.leader, task, rng))
        return _reported(compared, task)

    def report(self, state: Search) -> Report:
        assert state.report is not None
        return state.report

    def _challenge(self, state: Search, task: Task, rng: np.random.Generator) -> Search:
        """Start the next kind of challenger."""
        space = task.space
        start = _next_start(state, task)
        centre = space.mean
        if start.centre == Centre.LEADER:
            centre = state.leader.standing.x
        elif start.centre == Centre.GUESS and task.x0 is not None:
            centre = task.x0
        method = self.method
        if start.scale is not None:
            method = replace(method, start_scale=start.scale, knee=start.knee)

        modes = space.modes[: SHIFTED_MODES * len(space.unit)]
        shift = SHIFT * min(method.start_scale or 1.0, 1.0) * rng.standard_normal(len(modes))
        challenger = launch(method, centre + shift @ modes, task, rng)
        return replace(
            state,
            challenger=challenger,
            latest=challenger.swarm,
            swarms=state.swarms + 1,
            tried=state.tried + (start in STARTS),
        )


def _next_start(state: Search, task: Task) -> Start:
    """The kind of the next challenger."""
    best = state.leader.standing
    if state.swarms % 2 and best.fun == np.inf:  # the GP may be far too wide
        return Start(Centre.GUESS, NARROWING ** (state.swarms % NARROWEST))
    if state.swarms % 2 == 0 and _awaits_confirmation(state, task):
        return HOPS[(state.swarms // 2 - 1) % len(HOPS)]
    return STARTS[state.tried % len(STARTS)]


def _awaits_confirmation(state: Search, task: Task) -> bool:
    """Whether the leader has settled, and no swarm has agreed with it."""
    leader = state.leader
    has_settled = leader.standing.to_gain <= SETTLING * evidence.tolerance(leader.standing)
    has_settled = has_settled or evidence.has_finished(leader, task)
    return has_settled and not _is_confirmed(state, task)


def _is_leaders_turn(state: Search, task: Task) -> bool:
    leader = state.leader
    if evidence.has_finished(leader, task):
        return False
    standing = leader.standing
    if not evidence.is_feasible(standing, task) or _has_searched_enough(state, task):
        return True
    if standing.to_gain > FALLING * abs(standing.fun):
        return True
    if leader.noise:  # averaging the leader is then what improves the answer
        return state.steps % TURNS != 0
    return state.steps % TURNS == 0


def _compare(state: Search, task: Task) -> Search:
    """Let the better swarm lead, and end the other if it has nothing more to show."""
    if state.challenger is None:
        return state
    if _overtakes(state.challenger, state, task):
        leader, challenger = state.challenger, state.leader
        state = replace(state, leader=leader, challenger=challenger, overtaken=not state.overtaken)
    assert state.challenger is not None
    if not _is_over(state.challenger, state, task):
        return state

    best, last = state.leader.standing, state.challenger.standing
    margin = evidence.tolerance(best)
    has_improved = state.overtaken and evidence.is_better(best, last, task, margin)
    failures = 0 if has_improved else state.failures + 1
    basins = evidence.entered(last, state.basins, task)
    return replace(state, challenger=None, overtaken=False, basins=basins, failures=failures)


def _overtakes(challenger: Candidate, state: Search, task: Task) -> bool:
    """Whether a challenger has the better point. Under noise, it must be so beyond doubt."""
    best, own = state.leader.standing, challenger.standing
    if not state.leader.noise:
        return evidence.is_better(own, best, task)
    margin = evidence.tolerance(best)
    return bool(own.error) and evidence.is_better(own, best, task, margin)


def _is_over(challenger: Candidate, state: Search, task: Task) -> bool:
    """Whether a challenger has agreed with the leader, or has no hope of beating it."""
    best, own = state.leader.standing, challenger.standing
    if evidence.has_finished(challenger, task):
        return True
    if evidence.agree(best, own, task):
        return True
    is_needed = _awaits_confirmation(state, task)
    if not is_needed and evidence.is_within_basin(best, own, task):
        return True
    if challenger.noise and own.to_gain == 0:
        return True
    hope = own.to_gain * (1.0 if is_needed else HOPE)
    lowest = min(own.level, own.fun) if evidence.is_feasible(own, task) else own.level
    margin = evidence.tolerance(best)
    return evidence.is_feasible(best, task) and lowest - hope > best.fun + margin


def _is_confirmed(state: Search, task: Task) -> bool:
    best = state.leader.standing
    return any(evidence.agree(best, each.best, task) for each in state.basins)


def _doubt(leader: Candidate, task: Task, rng: np.random.Generator) -> str:
    """What swarms that agree cannot show, since all have moved in the same modes and scales."""
    best = leader.standing
    groups = np.arange(len(task.space.unit))
    if unfelt.lower_point(best.x, best.fun, leader.noise, groups, task) is not None:
        return unfelt.DOUBT
    modes = len(task.space.modes)
    gain, matters = truncation.missed_gain(best.x, modes, leader.noise, task, rng)
    return truncation.limited(gain, modes) if matters else ""


def _has_searched_enough(state: Search, task: Task) -> bool:
    if state.challenger:
        return False
    if state.failures >= PATIENCE:
        return True
    enough = SWARMS_A_MINIMUM * len(_minima(state, task)) + 2
    return state.swarms >= enough and _is_confirmed(state, task)


def _minima(state: Search, task: Task) -> list[Minimum]:
    """The leader's point, and then the best point of each other basin."""
    best = state.leader.standing
    hits = 1
    others = []
    for basin in state.basins:
        if evidence.share_a_basin(best, basin.best, task):
            hits += basin.hits
        else:
            others.append(basin)
    return [each.minimum for each in (Basin(best, hits, _is_confirmed(state, task)), *others)]


def _stop(state: Search, converged: bool, task: Task) -> str | None:
    """Why the search is over, if it is."""
    best = state.leader.standing
    is_feasible = evidence.is_feasible(best, task)
    if is_feasible and evidence.runs_away(best, task):
        return UNBOUNDED
    if not evidence.has_finished(state.leader, task):
        return None
    if not _has_searched_enough(state, task):
        return None
    if converged:
        return truncation.ENDED if state.doubt else CONVERGED
    return UNCONFIRMED if is_feasible else INFEASIBLE


def _reported(state: Search, task: Task) -> Search:
    """With its report, which takes the task to make."""
    best, latest = state.leader.standing, state.latest
    minima = _minima(state, task) if best.fun < np.inf else []
    converged = bool(minima) and minima[0].converged
    stop = _stop(state, converged, task)
    summary = ""
    if converged:
        summary = f"{minima[0].hits} of {state.swarms} swarms ended at the best minimum."
    report = Report(
        consensus=latest.consensus.ravel(),
        swarm=latest.agents.reshape(len(latest.agents), -1),
        costs=latest.costs,
        spread=float(np.sqrt(np.mean(latest.offsets**2))),
        minima=tuple(minima),
        converged=converged,
        stop=stop,
        summary=summary,
        noisy=bool(state.leader.noise),
        margin=evidence.tolerance(best) if minima else 0.0,
        minima_decide=bool(state.leader.noise),
        stops_converged=stop == CONVERGED,
        doubt=state.doubt,
    )
    return replace(state, report=report)
