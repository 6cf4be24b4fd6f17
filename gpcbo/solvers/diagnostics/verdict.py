"""Whether a run succeeded, and how to say so."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from gpcbo.solvers.contract import Report
from gpcbo.solvers.run.status import Limits, Status
from gpcbo.solvers.run.tally import Tally

LIMITS = (Status.MAX_EVALS, Status.MAX_ITER, Status.MAX_TIME)
NO_FINITE_COST = "Every cost was NaN or infinite."
OVERTAKEN = (
    "The search has ended, but its best agent is no converged minimum. Pass the result as x0 to "
    "refine it."
)


def run_checks(checks: Iterable[Callable], x: np.ndarray, parameters: dict) -> list[str]:
    """What the ``gpcbo_check`` attributes of the user's functions have against an answer."""
    objections = []
    for check in checks:
        try:
            objection = check(x.copy(), **parameters)
        except Exception as error:  # that must not cost the run its result
            objection = f"The answer could not be checked: check raised {error!r}."
        if not isinstance(objection, str | None):
            objection = (
                f"The answer could not be checked: check gave {objection!r:.60}, not None or a "
                "text."
            )
        if objection and objection not in objections:
            objections.append(objection)
    return objections


def verdict(
    status: Status,
    report: Report,
    answer: Tally,
    limits: Limits,
    returns_consensus: bool,
    objections: Sequence[str] = (),
) -> tuple[bool, str]:
    """A result's ``success`` and ``message``. ``objections`` are those of `run_checks`."""
    if status is Status.INTERRUPTED:
        if report.doubt:
            return False, f"Interrupted. {report.doubt}"
        return False, "Interrupted: this is the best agent so far."
    if status is Status.RUNNING:
        return False, "Not done yet: this is the best agent so far."
    if objections:  # these name the cause, so the run adds facts but no advice of its own
        return False, " ".join([*objections, *_facts(status, answer, limits)])
    if answer.fun == math.inf:
        return False, (
            f"{NO_FINITE_COST} Try the cost and constraints on gp.sample(3); give bounds, x0 or a "
            "mean that keep the functions where these are finite."
        )
    feasible = answer.violation <= limits.constraint_tol
    success, message = _by_status(status, report, feasible, limits, returns_consensus)
    if not feasible:
        return False, f"{_violation(answer, limits)}: check that they can be met. {message}"
    return success, message


def noise_note(error: float) -> str:
    """What a message says of a cost that differs between calls."""
    if math.isnan(error):
        return "The cost is noisy, and the run ended too soon to average it: fun is a lucky sample."
    return (
        f"The cost is noisy: fun is a mean of fresh evaluations, with a standard error of "
        f"{error:.2g}, and more evaluations improve the answer."
    )


def _by_status(
    status: Status, report: Report, feasible: bool, limits: Limits, returns_consensus: bool
) -> tuple[bool, str]:
    """The verdict on a finite answer to which no check objects, from why the run ended."""
    if status is Status.TARGET:
        return True, f"Reached target={limits.target:g}."
    converged = bool(report.converged and feasible and not report.doubt)
    stop = OVERTAKEN if report.stops_converged and not converged else report.stop
    if report.doubt:
        ending = f"Reached {_limit(status, limits)}." if status in LIMITS else stop
        return False, f"{ending or 'Stopped by the callback.'} {report.doubt}"
    if status is Status.FINISHED:
        reason = str(stop).rstrip(".")
        return converged, f"{reason[0].upper()}{reason[1:]}."
    if status is Status.CALLBACK:
        return False, "Stopped by the callback."

    limit = _limit(status, limits)
    if converged:
        sought = "other solutions" if report.complete else "a better minimum"
        return True, f"Converged. The search for {sought} ended at {limit}."
    if not returns_consensus:
        return False, f"Reached {limit} before converging. Raise it to go further."
    if status is Status.MAX_ITER:
        return True, f"Completed {limit} iterations."
    return False, (
        f"Reached {limit}. This method has no test of convergence: judge by fun and the history, "
        "and give max_iter to ask for a run of a set length."
    )


def _facts(status: Status, answer: Tally, limits: Limits) -> list[str]:
    """The limit that ended the run, and what is amiss with the answer's values."""
    facts = []
    if status in LIMITS:
        facts.append(f"The run ended at {_limit(status, limits)}.")
    if answer.fun == math.inf:
        facts.append(NO_FINITE_COST)
    elif answer.violation > limits.constraint_tol:
        facts.append(f"{_violation(answer, limits)}.")
    return facts


def _violation(answer: Tally, limits: Limits) -> str:
    return (
        f"The constraints are violated by {answer.violation:.2g}, more than constraint_tol="
        f"{limits.constraint_tol:g}"
    )


def _limit(status: Status, limits: Limits) -> str:
    """The limit that was reached, as the user would write it: ``max_iter=100``."""
    name = status.name.lower()
    return f"{name}={getattr(limits, name):.12g}"
