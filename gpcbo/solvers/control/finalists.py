"""The minima of all rounds, compared by their accurate costs, so that no steps' error wins."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpcbo.domain.checks import warn
from gpcbo.gp import GP
from gpcbo.solvers.arguments import Arguments
from gpcbo.solvers.contract import Minimum
from gpcbo.solvers.control.accuracy import Finding
from gpcbo.solvers.control.functions import Discretised
from gpcbo.solvers.control.schemes import Steps, as_keywords
from gpcbo.solvers.diagnostics.verdict import run_checks
from gpcbo.solvers.result import Result
from gpcbo.solvers.run.constraints import as_constraints
from gpcbo.solvers.run.objective import Objective
from gpcbo.solvers.run.parameters import as_parameters
from gpcbo.solvers.run.space import Space
from gpcbo.solvers.run.status import Status

MOST_RIVALS = 3  # that are refined beside the best: more would be ties, which cost a descent each
VANISHED = "Converged: the cost is zero, as nearly as the integration can tell."


@dataclass(eq=False)
class Candidate:
    """One of a round's minima."""

    round: Result
    minimum: Minimum  # for the round's answer, `converged` is the round's success
    problem: Discretised
    steps: Steps
    finding: Finding
    penalty: float  # what prior=True adds to its cost
    is_feasible: bool  # on its own steps
    first_cost: float  # the best of the first round's first batch
    is_answer: bool = False  # of its round
    is_checked: bool = False  # with error control, and not only screened on finer steps
    is_tried: bool = False  # whether it has had its turn as a finalist

    @property
    def cost(self) -> float:
        """The accurate one."""
        return self.finding.cost + self.penalty

    @property
    def is_admissible(self) -> bool:
        """Whether its cost is known, and it gains nothing from an error in the constraints."""
        objection = self.finding.against_constraints
        return self.is_feasible and self.cost < math.inf and (not objection or objection.is_bulge)

    @property
    def vanishes(self) -> bool:
        """Whether the search has taken its cost to zero, or has ended without getting below it.

        A cost that can be negative is often zero at the start, where no control is applied.
        """
        is_earned = abs(self.first_cost) > self.finding.resolution
        has_ended = self.round.status == Status.FINISHED
        return self.finding.vanishes and not self.penalty and (is_earned or has_ended)

    @property
    def is_accurate(self) -> bool:
        objection = self.finding.objection
        return self.is_admissible and (not objection or objection.is_bulge)

    @property
    def succeeds(self) -> bool:
        """A cost that is only the integration's error is as low as a run can take it."""
        return self.is_accurate and (self.minimum.converged or self.vanishes)

    @property
    def was_judged(self) -> bool:
        """Whether its round came to an end with it, and was not cut short for finer steps."""
        return self.is_answer and self.round.status != Status.CALLBACK

    @property
    def is_settled(self) -> bool:
        """Whether no further round is owed to it."""
        return self.succeeds or (self.is_accurate and self.was_judged)

    @property
    def result(self) -> Result:
        """Its round's result, had this been the answer."""
        if self.is_answer:
            return Result(self.round)
        own = {
            name: getattr(self.minimum, name) for name in ("x", "parameters", "fun", "violation")
        }
        return Result(self.round, **own, best_x=self.minimum.x, best_fun=self.minimum.fun)


class Field:
    """The candidates of a run with these ``options``, and the choice among them."""

    def __init__(self, gp: GP, options: dict[str, Any]) -> None:
        self.gp = gp
        self.options = options
        self.tolerance = options.get("constraint_tol", Arguments.constraint_tol)
        self.candidates: list[Candidate] = []
        self.answers: list[Candidate] = []  # one for each round
        self.listing: list[Candidate] = []  # the minima of the last search, and what replaced them
        self.shift = 0.0  # how far finer steps have moved the cost of a finalist
        self.rivals = 0

    @property
    def has_success(self) -> bool:
        return any(each.succeeds for each in self.candidates)

    def enter(
        self,
        result: Result,
        problem: Discretised,
        steps: Steps,
        origins: tuple[Candidate, ...],
        is_search: bool,
    ) -> Candidate:
        """Judge a round's minima, and return its answer. A success replaces its ``origins``."""
        candidate = partial(self._candidate, result, problem, steps)
        hits = result.minima[0].hits if result.minima else 1
        if origins and not is_search:
            hits = origins[-1].minimum.hits
        x, parameters = result.x, result.parameters
        converged = result.success
        if result.status == Status.CALLBACK and result.minima:  # it was cut short, and not judged
            converged = result.minima[0].converged
        best = Minimum(x, result.fun, result.violation, converged, hits, parameters=parameters)
        answer = candidate(best, problem.check(x, parameters))
        answer.is_answer = answer.is_checked = answer.is_tried = True
        others = result.minima[1:]
        found = [answer, *map(candidate, others, problem.screen(others))]

        if answer.succeeds:
            self.candidates = [each for each in self.candidates if each not in origins]
            if origins and not is_search:
                self.shift = max(self.shift, abs(origins[-1].minimum.fun - result.fun))
        self.candidates += found
        self.answers.append(answer)
        kept = [] if is_search else [each for each in self.listing if each not in origins]
        self.listing = kept + found
        return answer

    def _candidate(
        self, result: Result, problem: Discretised, steps: Steps, minimum: Minimum, finding: Finding
    ) -> Candidate:
        is_feasible = minimum.violation <= self.tolerance
        penalty = self._penalty(minimum)
        first_cost = (self.answers[0].round if self.answers else result).history["best"][0]
        return Candidate(result, minimum, problem, steps, finding, penalty, is_feasible, first_cost)

    def _enter_last_swarm(self) -> None:
        """If the last round ended on a gross error, its other agents may be all that is sound."""
        last = self.answers[-1]
        objection = last.finding.objection
        if not objection or objection.is_mild or last.problem.constraints:
            return  # under constraints, an agent of a swarm is hardly ever feasible
        swarm, parameters = last.round.swarm, last.round.parameters
        costs = last.problem.control.cost(swarm, **parameters)
        agents = [
            Minimum(x, float(cost), 0.0, False, 1, parameters=parameters)
            for x, cost in zip(swarm, costs, strict=True)
        ]
        candidate = partial(self._candidate, last.round, last.problem, last.steps)
        self.candidates += map(candidate, agents, last.problem.screen(agents))

    def next_finalist(self) -> Candidate | None:
        """A minimum that may beat the best one, once it too has had finer steps."""
        best = self._best(among_settled=True)
        if self.rivals == MOST_RIVALS or not best.is_admissible:
            return None
        bar = best.cost - best.finding.resolution
        hopeful = [each for each in self.candidates if not each.is_tried and self._hope(each) < bar]
        if not hopeful:
            return None
        rival = min(hopeful, key=self._hope)
        rival.is_tried = True
        self.rivals += 1
        return rival

    def _hope(self, candidate: Candidate) -> float:
        """The least cost that finer steps may give it. Gross errors leave it no hope."""
        objection = candidate.finding.objection
        against_constraints = candidate.finding.against_constraints
        if not candidate.is_feasible or (objection and not objection.stable):
            return math.inf
        if against_constraints is None:
            return candidate.cost
        return candidate.cost - self.shift if against_constraints.is_mild else math.inf

    def finished(self) -> Result:
        """The answer, when no candidate needs another round."""
        best = self._best(among_settled=True)
        last = self.answers[-1]
        return self._result(best if best.is_settled else last, Status(last.round.status))

    def stopped(self) -> Result:
        """The best that is known, when the user's callback has ended the run."""
        self._enter_last_swarm()
        best = self._best(among_settled=False)
        last = self.answers[-1].round
        return self._result(best, Status.CALLBACK, (False, last.message))

    def unfinished(self, limit: Status | None) -> Result:
        """The answer, when a ``limit`` or else the most substeps allow no further round."""
        self._enter_last_swarm()
        best = self._best(among_settled=False)
        last = self.answers[-1]
        objection = best.finding.objection or last.finding.objection
        if limit is None:
            is_refuted = last is not best and last.is_admissible and last.cost >= best.cost
            objection = last.finding.objection or objection
            if (best.succeeds and (best.vanishes or is_refuted)) or not objection:
                return self._result(best, Status.FINISHED)
            advice = (
                f"That remains at {last.steps.substeps} substeps: look for a state that blows up, "
                "or for rates that jump."
            )
        elif best.succeeds or not objection:
            return self._result(best, limit)
        else:
            advice = (
                f"Raise {limit.name.lower()}, which ended the refinement, or start from "
                f"{as_keywords(objection.cure.options)}."
            )
        message = f"{objection.reason} {advice}"
        warn(message)
        return self._result(best, limit or Status.FINISHED, (False, message))

    def _best(self, among_settled: bool) -> Candidate:
        """The winner, who must have been checked with error control."""
        while not (best := self._leader(among_settled)).is_checked:
            best.finding = best.problem.check(best.minimum.x, best.minimum.parameters)
            best.is_checked = True
        return best

    def _leader(self, among_settled: bool) -> Candidate:
        """The lowest accurate cost leads, unless a round has succeeded with as good a one."""
        settled = [each for each in self.candidates if each.is_settled]
        entrants = settled if settled and among_settled else self.candidates
        admissible = [each for each in entrants if each.is_admissible]
        if not admissible:
            known = [each for each in reversed(entrants) if each.cost < math.inf]
            return min(known, key=_miss, default=self.answers[-1])
        lowest = min(admissible, key=lambda each: each.cost)
        bar = lowest.cost + lowest.finding.resolution
        proven = [each for each in settled if each.succeeds and (each.is_answer or each.vanishes)]
        ties = [each for each in proven if each.cost <= bar]
        return min(ties, key=_among_ties, default=lowest)

    def _result(
        self, best: Candidate, status: Status, verdict: tuple[bool, str] | None = None
    ) -> Result:
        """The result with this answer. Unless a ``verdict`` is given, it has its own."""
        result = best.result
        finding = best.finding
        is_bulge = bool(finding.objection and finding.objection.is_bulge)
        if verdict is None and not (best.was_judged and best.round.success == best.succeeds):
            verdict = best.succeeds, _message(best, status)
        if verdict is not None:
            result.update(success=verdict[0], message=verdict[1], status=int(status))
        if result.success and (objections := self._other_objections(best)):
            result.update(success=False, message=" ".join(objections))
        if finding.objection and not is_bulge and finding.cost < math.inf:
            result.fun = result.best_fun = finding.cost

        result.fine_violation = finding.violation
        if finding.violation > max(self.tolerance, result.violation):
            miss = f"On a finer integration the constraints are missed by {finding.violation:.3g}."
            if finding.objection and is_bulge:
                miss = f"{finding.objection.reason} More path_points would lessen that."
            result.message += f" {miss}"
        result.minima = self._minima(best, result)
        return result

    def _other_objections(self, best: Candidate) -> list[str]:
        """Those of the user's own checks and of the workers, which no verdict here may overrule."""
        objections = best.round.get("objections", [])
        if objections or best.is_answer:
            return objections
        constraints = as_constraints(best.problem.constraints, self.gp.size)
        checks = Objective(None, self.gp.shape, False, constraints, True).checks
        objections = run_checks(checks, best.minimum.x, best.minimum.parameters)
        for sentence in objections:
            warn(sentence)
        return objections

    def _minima(self, best: Candidate, result: Result) -> list[Minimum]:
        """The answer, and then the others. Mild errors are corrected, and gross ones left out."""
        if not best.round.minima:
            return []
        converged = best.succeeds
        if best.is_answer and best.round.success == best.succeeds:
            converged = best.round.minima[0].converged
        listed = [replace(best.minimum, fun=result.fun, converged=converged)]
        others = [each for each in self.listing if each is not best]
        for each in sorted(others, key=lambda each: each.cost):
            objection = each.finding.objection
            if objection is None:
                listed.append(each.minimum)
            elif objection.is_mild and each.cost >= best.cost - best.finding.resolution:
                fun, violation = each.finding.cost, _miss(each)
                listed.append(replace(each.minimum, fun=fun, violation=violation, converged=False))
        return listed

    def _penalty(self, minimum: Minimum) -> float:
        """What ``prior=True`` adds to a cost. It ranks the minima, but ``fun`` leaves it out."""
        if not self.options.get("prior"):
            return 0.0
        parameters = as_parameters(self.options.get("parameters"))
        space = Space(self.gp, self.options.get("bounds"), parameters)
        agent = np.r_[minimum.x.ravel(), list(minimum.parameters.values())]
        return float(np.sum(space.whiten(agent - space.mean) ** 2) / 2)


def _miss(candidate: Candidate) -> float:
    """Of all constraints, also those that the check does not know."""
    return max(candidate.finding.violation, candidate.minimum.violation)


def _among_ties(candidate: Candidate) -> tuple[bool, bool, float]:
    """One with no objection at all, which its round preferred, and by its less flattering cost."""
    cost = max(candidate.cost, candidate.minimum.fun + candidate.penalty)
    return candidate.finding.objection is not None, not candidate.is_answer, cost


def _message(best: Candidate, status: Status) -> str:
    """For an answer that its round has not judged."""
    name = status.name.lower()
    if best.succeeds and best.vanishes:
        return VANISHED
    if best.succeeds:
        cut = f" The search for a better minimum ended at {name}." if status else ""
        return f"Converged.{cut}"
    if status:
        return f"Reached {name} before converging. Raise it to go further."
    return "The best point has not converged. Pass the result as x0 to refine it."
