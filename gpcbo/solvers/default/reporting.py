"""What the default method tells the run of its state."""

from __future__ import annotations

from gpcbo.solvers.contract import CONVERGED, INFEASIBLE, UNBOUNDED, Report
from gpcbo.solvers.default.basins import Basin
from gpcbo.solvers.default.descent.phases import Status
from gpcbo.solvers.default.state import State
from gpcbo.solvers.diagnostics import truncation

ENDINGS = {  # by the status of the best basin
    Status.CONVERGED: CONVERGED,
    Status.INFEASIBLE: INFEASIBLE,
    Status.STALLED: (
        "The best point has not converged: its slopes promise a gain that no step delivers. Check "
        "that the cost and constraints are accurate, and that residuals are of like size."
    ),
    Status.LIMITED: truncation.ENDED,
    Status.UNBOUNDED: UNBOUNDED,
}
UNDETERMINED = (
    "The residuals do not determine the answer: a change of its own size hardly shows in them. If "
    "they are data, divide them by their standard deviation and pass prior=True. If they are "
    "equations, they may have no solution: solve would say so."
)


def describe(state: State, finished: bool) -> Report:
    """The report of a state. ``finished`` says that the method has nothing more to do."""
    listed = state.feasible_basins or state.basins[:1]
    if not listed and state.candidate is not None:
        listed = (state.candidate,)
    best = listed[0] if listed else None
    converged = best is not None and best.converged and not state.best_basin_refuted
    stop = _stop(state, best, finished)
    return Report(
        consensus=state.consensus,
        swarm=state.latest.x,
        costs=state.latest.values.cost,
        spread=state.spread,
        minima=tuple(basin.minimum for basin in listed),
        converged=converged,
        stop=stop,
        cautions=(UNDETERMINED,) if best and best.descent.diagnosis.undetermined else (),
        summary=_summary(state, listed) if converged else "",
        noisy=state.noise.random,
        margin=best.margin(state.constraint_tol) if best else 0.0,
        minima_decide=state.noise.random,
        stops_converged=bool(stop and best and best.converged),
        doubt=limitation(best) if best else "",
    )


def limitation(basin: Basin) -> str:
    """What there is to say of a basin whose descent has run out of modes; otherwise nothing."""
    descent = basin.descent
    if descent.status != Status.LIMITED:
        return ""
    return truncation.limited(descent.missed_gain, descent.iterate.modes)


def plural(count: int, one: str, several: str = "") -> str:
    """A count with its noun, such as "2 swarms"."""
    if count == 1:
        return f"1 {one}"
    return f"{count} {several or one + 's'}"


def _stop(state: State, best: Basin | None, finished: bool) -> str | None:
    """Why the run ends, if it does. An unbounded cost ends it at once."""
    if best is None:
        nothing = f"None of {state.starts} swarms of different widths found a finite cost."
        return nothing if finished else None
    status = best.descent.status
    return ENDINGS[status] if finished or status == Status.UNBOUNDED else None


def _summary(state: State, listed: tuple[Basin, ...]) -> str:
    """What has been found. Only converged minima count as that."""
    found = sum(basin.converged for basin in listed)
    parts = [
        f"{listed[0].hits} of {plural(state.starts, 'swarm')} ended at the best minimum",
        f"{plural(found, 'minimum', 'distinct minima')} found",
    ]
    if found < len(listed):
        parts.append(f"{plural(len(listed) - found, 'other candidate')} not refined to the end")
    if state.failed_starts:
        failed = plural(state.failed_starts, "swarm")
        parts.append(f"{failed} found no feasible point with a finite cost")
    if state.mode_limit is not None:
        parts.append(f"converged in the leading {state.mode_limit} modes")
    return "; ".join(parts) + "."
