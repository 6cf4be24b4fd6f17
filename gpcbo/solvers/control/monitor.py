"""When a round ends early: its steps mislead it, or its search gains nothing that they resolve.

Every decision follows from the run's counts and history, so a resumed round makes the same ones.
"""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from gpcbo.solvers.control.accuracy import ROUGH, Finding, Objection
from gpcbo.solvers.control.functions import Discretised
from gpcbo.solvers.control.schemes import Steps
from gpcbo.solvers.run.loop import Run
from gpcbo.solvers.run.outcome import Iteration
from gpcbo.solvers.run.status import Status

COARSE = 8  # substeps: a search takes no more on account of a mild error, which finalists can mend

# When the best agent is checked. A check takes an integration with error control, but may save the
# rest of a round on steps that are too long.
FIRST_CHECK = 16  # iterations into a round; each further check is after twice as many
LATE = 0.5  # of a round's budget: from then on, the checks are more frequent
LATE_CHECKS = 8  # for each doubling of the iterations
TOO_LATE = 0.9  # of a round's budget: the rest would be too little for another round
POLISH = 1e-9  # of the best cost: so small a gain does not come from another agent's basin

DESCENT = 50  # evaluations for each unknown, that a descent takes to converge
RESERVE = 4  # descents, that a search leaves of max_evals for its finalists
PATIENCE = 6  # descents without a gain, for each distinct cost that the minima have


class Monitor:
    """Checks the best agent of a ``run`` on ``steps``, where the user has ``given`` others.

    A cost that is ``known`` from an earlier, finished search need only be reached again.

    Attributes:
        objection: To the steps, if that has ended the round.
        verdict: Fields of the round's result, if it has ended as a finished search.
    """

    def __init__(
        self,
        run: Run,
        problem: Discretised,
        steps: Steps,
        given: Steps,
        has_finalists: bool,
        known: float,
    ) -> None:
        self.run = run
        self.problem = problem
        self.steps = steps
        self.known = known
        self.began = time.monotonic()
        self.descent = DESCENT * max(run.task.space.unknowns, 1)
        self.has_finalists = has_finalists and run.limits.max_evals > 2 * RESERVE * self.descent
        self.is_costly = self.has_finalists and steps.substeps > max(COARSE, given.substeps)
        self.objection: Objection | None = None
        self.verdict: dict[str, Any] = {}
        self._checked: tuple[Any, Finding] | None = None
        self._nfev = 0  # at the last iteration

    def ends_round(self, now: Iteration) -> bool:
        """Whether the round should end after this iteration."""
        if not self._check_is_due(now):
            return False
        finding = self._check(now)
        objection = finding.objection
        if objection and objection.is_bulge:
            objection = None  # it misleads no search
        if objection and not self._can_wait(objection):
            self.objection = objection
            return True
        if objection and (limit := self._limit_in_sight(now)):
            self._finish(limit, f"early, to leave part of {limit.name.lower()} for finer steps")
        elif self._has_levelled_off(now, finding):
            self._finish(Status.FINISHED, "when it gained no more than the integration's error")
        return bool(self.verdict)

    def _check_is_due(self, now: Iteration) -> bool:
        """Early agents may be far from any answer, so at first only a feasible one is checked."""
        is_feasible = now.violation <= self.run.limits.constraint_tol
        earlier, self._nfev = self._nfev or self.run.journal.past[-2, 0], now.nfev
        if is_feasible and now.nfev // self.descent > earlier // self.descent:
            return True
        share = max(self._shares(now).values())
        power_of_two = 1 << (now.nit.bit_length() - 1)  # the greatest that is at most nit
        if share >= TOO_LATE:
            return False
        if share >= LATE:
            return now.nit % max(power_of_two // LATE_CHECKS, 1) == 0
        return is_feasible and now.nit == power_of_two and now.nit >= FIRST_CHECK

    def _shares(self, now: Iteration) -> dict[Status, float]:
        """How much of each limit has been used."""
        limits = self.run.limits
        return {
            Status.MAX_EVALS: now.nfev / limits.max_evals,
            Status.MAX_ITER: now.nit / limits.max_iter,
            Status.MAX_TIME: (time.monotonic() - self.began) / limits.max_time,
        }

    def _check(self, now: Iteration) -> Finding:
        """The finding on the best agent. The last one stands while that has only been polished."""
        values = now.fun, max(now.violation, self.run.limits.constraint_tol)
        if self._checked is None or not np.allclose(values, self._checked[0], POLISH, atol=0):
            self._checked = values, self.problem.check(now.best, now.parameters)
        return self._checked[1]

    def _can_wait(self, objection: Objection) -> bool:
        """Whether the search may go on in spite of an error, and leave it to the finalists."""
        return self.has_finalists and objection.is_mild and self.steps.substeps >= COARSE

    def _limit_in_sight(self, now: Iteration) -> Status | None:
        """The limit of which the finalists need the rest."""
        if self.run.limits.max_evals - now.nfev <= RESERVE * self.descent:
            return Status.MAX_EVALS
        shares = self._shares(now)
        return next(
            (each for each in (Status.MAX_ITER, Status.MAX_TIME) if shares[each] >= LATE), None
        )

    def _has_levelled_off(self, now: Iteration, finding: Finding) -> bool:
        """Whether the integration limits the search, which has long gained less than its error.

        The method cannot tell: to it, an error of the integration is a slope or another minimum.
        """
        report = self.run.journal.snapshot.report
        assert report is not None
        if self.run.method.returns_consensus or report.minima_decide:
            return False  # the best agent is not what such a run is after
        is_rough = self.is_costly or (finding.objection and not finding.objection.between)
        if finding.vanishes:
            resolution = finding.resolution
        elif is_rough and report.converged:
            resolution = ROUGH * finding.resolution
        else:
            return False
        if abs(now.fun - self.known) <= resolution:
            return True
        costs = np.sort([each.fun for each in report.minima if each.converged])
        levels = 1 + np.count_nonzero(np.diff(costs) > resolution)
        nfev, best, violation, _ = self.run.journal.past.T
        as_good = (best <= now.fun + resolution) & (violation <= self.run.limits.constraint_tol)
        return bool((as_good & (nfev <= now.nfev - levels * PATIENCE * self.descent)).any())

    def _finish(self, status: Status, when: str) -> None:
        report = self.run.journal.snapshot.report
        assert report is not None
        message = f"Converged. The search for a better minimum ended {when}. {report.summary}"
        self.verdict = {"status": int(status)}
        if report.converged and not report.doubt:
            self.verdict |= {"success": True, "message": message.strip()}
