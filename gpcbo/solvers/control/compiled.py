"""The compiled path: trace the user's functions, and keep their machine code true to them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpcbo.solvers.control import kernels, schemes
from gpcbo.solvers.control.model import Function, Limited, Model, Parameters
from gpcbo.solvers.control.source import Source
from gpcbo.solvers.control.tracing import Tape, operand
from gpcbo.solvers.control.vectorised import Run, Vectorised, applied
from gpcbo.solvers.control.watch import Watch, compare

_NO_PARAMETERS = np.empty((0, 1))
SAMPLE = 32  # points of a batch at which values are compared with NumPy's
SPACING = 4  # that is done at calls 1, 4, 16, ..., which soon costs nothing beside the calls
BLOWN_UP = 1e30  # no point beyond this is compared: how a power overflows is of no interest


@dataclass
class _Program:
    """A compiled kernel, with what it needs and what tells when it is out of date."""

    kernel: kernels.Kernel
    constants: np.ndarray
    width: int  # of y, or of a constraint's values
    scalar: bool
    watch: Watch
    calls: int = 0
    next_comparison: int = 1


class Compiled:
    """The same calls as ``Vectorised``. States, controls and rates are tuples, for speed."""

    def __init__(self, model: Model, scheme: str) -> None:
        self.model = model
        self.scheme = scheme
        self._programs: dict[tuple[Any, ...], _Program] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self.scheme)  # each worker compiles for itself, once

    def integrate(self, plan: schemes.Schedule, nodal: np.ndarray, p: Parameters) -> Run:
        program = self._program(None, p)
        states = np.empty((len(nodal), len(plan.times), program.width))
        cost = np.empty(len(nodal))
        program.kernel.loop(
            plan.steps, plan.links, nodal, _table(p), program.constants, states, cost
        )
        run = Run(nodal, states, cost, program.scalar, program.watch)
        if program.calls >= program.next_comparison:
            self._sample(program, None, plan, run, p)
        return run

    def evaluate(
        self, limited: Limited, plan: schemes.Schedule, run: Run, p: Parameters
    ) -> np.ndarray:
        program = self._program(limited, p)
        agents = len(run.nodal)
        times = len(plan.times) if limited.path else 1
        values = np.empty((agents, times, program.width))
        kernel, constants = program.kernel.loop, program.constants
        kernel(plan.times, plan.blend, run.nodal, _table(p), constants, run.states, values)
        if program.calls >= program.next_comparison:
            self._sample(program, limited, plan, run, p)
        return values.reshape(agents, times * program.width)

    def confirm(
        self, limited: Limited | None, plan: schemes.Schedule, run: Run, p: Parameters
    ) -> None:
        """Raise unless the model, or a constraint, has NumPy's values all along an answer."""
        points = self._points(limited, plan, run, p)
        self._compare(self._program(limited, p), limited, points, p)
        # The check of an answer goes on in NumPy, with batches.
        functions = [limited.function] if limited else self.model.functions
        Vectorised(self.model, self.scheme).separate(functions, plan, run, p)

    def _program(self, limited: Limited | None, p: Parameters) -> _Program:
        """That of the integration or of a constraint, made anew if it is out of date."""
        key = (limited, *p)
        program = self._programs.get(key)
        if program is None or program.watch.changed():
            with self._refusing(limited):
                new = self._compile(limited, p)
            if program and new.kernel is program.kernel:  # only numbers were edited
                new.calls, new.next_comparison = program.calls, program.next_comparison
            program = self._programs[key] = new
        program.calls += 1
        return program

    @contextmanager
    def _refusing(self, limited: Limited | None) -> Iterator[None]:
        """Give any error the name of the function at fault, and a cure."""
        try:
            yield
        except Exception as error:
            functions = [limited.function] if limited else self.model.functions
            raise TypeError(
                f"compiled=True cannot compile {_culprit(error, functions)}: "
                f"{str(error).strip().rstrip('.'):.400}. Keep to arithmetic and NumPy's "
                "elementwise functions, np.where and np.interp, or leave compiled=False."
            ) from error

    @np.errstate(all="ignore")
    def _compile(self, limited: Limited | None, names: Parameters) -> _Program:
        model = self.model
        tape = Tape()
        source = Source(tape, len(names))
        p = {name: tape.array([f"c[{i}]"])[0] for i, name in enumerate(names)}
        start, scalar = model.start(p, 1, object)
        source.define("start(c)", start)
        width = len(start)
        controls = model.components or 1
        end = operand(p[model.final_time][0]) if model.final_time else "last"
        source.text += f"def end(last, c): return {end}\n" + kernels.helpers(width, controls)

        y = tape.array(f"y[{i}]" for i in range(width))
        u = tape.array(f"u[{i}]" for i in range(controls))
        t = tape.array(["t"])[0]
        if not model.final_time:
            t = t[0]  # one number for all agents
        point = model.point(t, y, u, scalar)
        if limited:
            values = limited(point, p)
            width = len(values)
            source.define("values(t, y, u, c)", values)
        else:
            source.define("rates(t, y, u, c)", model.rates(t, y, u, p, scalar))
            source.define("total(y, c)", model.total(y, p, scalar))

        functions = [limited.function] if limited else []
        if limited and isinstance(model.initial, Function):
            functions.append(model.initial)  # it decides how many states there are
        watch = Watch(tape, functions or model.functions, point, p)
        if watch.changed():
            raise TypeError("its numbers change from call to call, as random ones do")
        text = source.text
        kernel = kernels.evaluator(text) if limited else kernels.integrator(text, self.scheme)
        return _Program(kernel, np.array(source.constants), width, scalar, watch)

    def _sample(
        self,
        program: _Program,
        limited: Limited | None,
        plan: schemes.Schedule,
        run: Run,
        p: Parameters,
    ) -> None:
        """Compare at some of a batch's points, and around them for branches not yet met."""
        points = self._points(limited, plan, run, p)
        if not len(points):
            return
        rng = np.random.default_rng(program.calls)
        met = points[np.linspace(0, len(points) - 1, SAMPLE).astype(int)]
        near = met.copy()
        moved = near[:, 1 : points.shape[1] - len(p)]  # the states and the controls
        moved += (np.abs(moved) + 1) * rng.normal(size=moved.shape)
        self._compare(program, limited, np.vstack([met, near]), p)
        program.next_comparison = SPACING * program.calls

    @np.errstate(all="ignore")
    def _points(
        self, limited: Limited | None, plan: schemes.Schedule, run: Run, p: Parameters
    ) -> np.ndarray:
        """A row of ``t``, ``y``, ``u`` and the parameters for each agent and time."""
        t = Vectorised(self.model, self.scheme).times(plan, p, len(run.nodal))
        parameters = (np.broadcast_to(values[:, None], t.shape) for values in p.values())
        points = np.dstack([t, run.states, applied(plan, run.nodal), *parameters])
        if limited and not limited.path:
            points = points[:, -1:]
        return points[(np.abs(points) < BLOWN_UP).all(axis=2)]

    def _compare(
        self, program: _Program, limited: Limited | None, points: np.ndarray, names: Parameters
    ) -> None:
        model = self.model
        end_of_u = points.shape[1] - len(names)
        end_of_y = end_of_u - (model.components or 1)

        def written(point: np.ndarray) -> np.ndarray:
            column = point[:, None]
            t = column[0] if model.final_time else point[0]
            y, u = column[1:end_of_y], column[end_of_y:end_of_u]
            p = dict(zip(names, column[end_of_u:], strict=True))
            if limited:
                return limited(model.point(t, y, u, program.scalar), p).ravel()
            start, scalar = model.start(p, 1)
            values = start, model.rates(t, y, u, p, scalar), model.total(y, p, scalar)
            return np.concatenate(values, axis=None)

        def compiled(point: np.ndarray) -> tuple[float, ...]:
            t, y, u = point[0], tuple(point[1:end_of_y]), tuple(point[end_of_y:end_of_u])
            c = np.concatenate([point[end_of_u:], program.constants[len(names) :]])
            if limited:
                return program.kernel.functions[0](t, y, u, c)
            start, rates, total = program.kernel.functions
            return start(c) + rates(t, y, u, c) + total(y, c)

        with self._refusing(limited):
            if len(points):
                compare(written, compiled, points)


def _culprit(error: Exception, functions: list[Any]) -> str:
    """The name of the user's function in which tracing failed, or else those of all."""
    trace = error.__traceback__
    while trace:
        owner: Any = trace.tb_frame.f_locals.get("self")
        for function in functions:
            if function is owner:
                return function.name
        trace = trace.tb_next
    return " or ".join(function.name for function in functions)


def _table(p: Parameters) -> np.ndarray:
    """``(parameters, agents)``. Stacking is slow beside the integration of one agent."""
    rows = [*p.values()]
    if not rows:
        return _NO_PARAMETERS
    return rows[0][None] if len(rows) == 1 else np.array(rows)
