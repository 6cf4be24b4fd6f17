"""The user's functions, called with the parameters that they name and with every answer checked."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

Parameters = Mapping[str, Any]

AXIS = (
    "Give axis=0 to np.sum, np.max, np.linalg.norm and their like, and write np.sum(x * y, axis=0) "
    "for the product x @ y of two states."
)
_ADVICE = (
    "Agents are on the last axis: write x[0], x[1], ... for the states and u, or u[0], u[1], ..., "
    "for the control, and return several values as a list. " + AXIS
)
COMPLEX = (
    "Pose a complex state as its real and imaginary parts: z = x[0] + 1j * x[1], with the rates "
    "[dz.real, dz.imag]. Join several by np.stack. "
    "For a complex control, give components=2 to Control and to the GP."
)


class Function:
    """One of the user's functions. Its arguments after the ``leading`` ones are parameters."""

    def __init__(self, name: str, fun: Callable[..., Any], leading: str) -> None:
        if not callable(fun):
            raise TypeError(f"{name} must be a function of ({leading}), not {fun!r:.60}")
        self.name = name
        self.fun = fun
        self.leading = leading
        try:
            arguments = list(inspect.signature(fun).parameters.values())
        except ValueError:  # some built-ins have no signature
            arguments = []
        positional = [a for a in arguments if a.kind <= a.POSITIONAL_OR_KEYWORD]
        count = len(leading.split())
        takes_any_count = any(a.kind == a.VAR_POSITIONAL for a in arguments)
        if arguments and len(positional) < count and not takes_any_count:
            raise TypeError(f"{name} must take ({leading}) first, and then any parameters")
        named = positional[count:] + [a for a in arguments if a.kind == a.KEYWORD_ONLY]
        self.names = tuple(a.name for a in named)
        self.required = tuple(a.name for a in named if a.default is a.empty)
        self.takes_all = any(a.kind == a.VAR_KEYWORD for a in arguments)
        self.mixes = False  # whether an agent's values were found to depend on the other agents
        self.batches = 0  # that it has been used on
        self.next_test = 1  # the batch at which it is tested for that

    def __call__(self, parameters: Parameters, *point: Any) -> Any:
        if self.mixes:
            return self._one_by_one(parameters, point)
        return self._together(parameters, point)

    def _together(self, parameters: Parameters, point: Any) -> Any:
        try:
            if not parameters:
                return self.fun(*point)
            return self.fun(*point, **{k: v for k, v in parameters.items() if self.takes(k)})
        except ValueError as error:
            if "matmul" in str(error) or "not aligned" in str(error):
                error.add_note(_ADVICE)
            raise

    def _one_by_one(self, parameters: Parameters, point: Any) -> Any:
        """Give it each agent as a batch of one, as the compiled path does."""
        batched = [each for each in (*point, *parameters.values()) if isinstance(each, np.ndarray)]
        agents = batched[0].shape[-1] if batched else 1
        if agents == 1:
            return self._together(parameters, point)
        columns = []
        for k in range(agents):
            own = [each[..., k : k + 1] if np.ndim(each) else each for each in point]
            answer = self._together({name: v[k : k + 1] for name, v in parameters.items()}, own)
            columns.append(rows(self.name, answer, 1, None, float))
        values = np.hstack(columns)
        return values if _several(answer) else values[0]

    def takes(self, name: str) -> bool:
        return self.takes_all or name in self.names

    def require(self, given: Iterable[str]) -> None:
        """Refuse parameters that lack one for which the function has no default."""
        for name in self.required:
            if name not in given:
                raise _missing(f"{self.name} takes", name, given)


@dataclass(frozen=True)
class Model:
    """The dynamics and the costs. ``y`` is the states and then the cost so far, agents last.

    The arrays hold numbers, or the symbols of ``tracing``.
    """

    rhs: Function
    initial: Function | np.ndarray
    running: Function | None
    terminal: Function | None
    final_time: str | None
    components: int | None

    @property
    def functions(self) -> list[Function]:
        given = self.rhs, self.initial, self.running, self.terminal
        return [each for each in given if isinstance(each, Function)]

    def used(self, given: Iterable[str]) -> tuple[str, ...]:
        """Those of the given parameters that an integration depends on. None may be missing."""
        if self.final_time and self.final_time not in given:
            raise _missing("final_time names", self.final_time, given)
        for function in self.functions:
            function.require(given)
        used = {name for name in given if any(f.takes(name) for f in self.functions)}
        if self.final_time:
            used.add(self.final_time)
        return tuple(sorted(used))

    def start(self, p: Parameters, agents: int, dtype: type = float) -> tuple[np.ndarray, bool]:
        """``y`` at the start, and whether the state is one number and not a list."""
        value = self.initial(p) if isinstance(self.initial, Function) else self.initial.tolist()
        states = rows("initial", value, agents, None, dtype)
        return np.vstack([states, np.zeros((1, agents), dtype)]), not _several(value)

    def rates(self, t: Any, y: np.ndarray, u: np.ndarray, p: Parameters, scalar: bool) -> Any:
        """The derivative of ``y``."""
        point = self.point(t, y, u, scalar)
        count, agents = y.shape
        rates = np.zeros(y.shape, y.dtype)
        for i, rate in enumerate(_listed("rhs", self.rhs(p, *point), count - 1)):
            rates[i] = row("rhs", rate, agents, y.dtype)
        if self.running:
            rates[-1] = row("running", self.running(p, *point), agents, y.dtype)
        return rates

    def total(self, y: np.ndarray, p: Parameters, scalar: bool) -> Any:
        """The cost, from ``y`` at the end."""
        if self.terminal is None:
            return y[-1]
        end = self.terminal(p, _states(y, scalar))
        return y[-1] + row("terminal", end, y.shape[1], y.dtype)

    def point(self, t: Any, y: np.ndarray, u: np.ndarray, scalar: bool) -> tuple[Any, Any, Any]:
        """``t, x, u`` as the user's functions know them: read-only, but for a copy of ``t``."""
        u = u[:] if self.components else u[0]
        u.setflags(write=False)
        if isinstance(t, np.ndarray):
            t = t.copy()  # two stages share a time, so `t -= 1` must not reach the second
        return t, _states(y, scalar), u


@dataclass(frozen=True, eq=False)
class Limited:
    """A constraint's function: of ``t, x, u`` along the path, or of ``x`` at the end."""

    function: Function
    path: bool
    count: int | None  # of its values, if the limits tell

    def __call__(self, point: tuple[Any, Any, Any], p: Parameters) -> np.ndarray:
        x = point[1]
        answer = self.function(p, *point) if self.path else self.function(p, x)
        return rows("fun", answer, x.shape[-1], self.count, x.dtype)


def _missing(who: str, name: str, given: Iterable[str]) -> TypeError:
    return TypeError(
        f"{who} the parameter {name!r}, but was given {', '.join(map(repr, given)) or 'none'}. "
        f"Pass parameters={{{name!r}: guess}} to the solver, or {name}=value to this call."
    )


def real(name: str, value: Any) -> np.ndarray:
    """``value`` as an array, unless it is complex: NumPy would drop the imaginary parts."""
    values = np.asarray(value)
    if values.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex. {COMPLEX}")
    return values


def row(name: str, value: Any, agents: int, dtype: Any) -> np.ndarray:
    """Check that a user's function gave one real number, or one for each agent."""
    if type(value) is np.ndarray and value.dtype is dtype and value.shape == (agents,):
        return value  # the usual case, which every stage of every step meets
    values = real(name, value)
    if value is None or (values.dtype.kind not in "biuf" and values.dtype != dtype):
        raise TypeError(f"{name} must return real numbers, not {value!r:.60}")
    if values.shape not in ((), (agents,)):
        raise ValueError(
            f"{name} gave shape {values.shape} where one value for each of {agents} agents was "
            f"expected. {_ADVICE}"
        )
    return values


def rows(name: str, value: Any, agents: int, count: int | None, dtype: Any) -> np.ndarray:
    """Stack one value or a list of them, ``count`` if that is known, as ``(values, agents)``."""
    values = _listed(name, value, count)
    stacked = np.empty((len(values), agents), dtype)
    for i, item in enumerate(values):
        stacked[i] = row(name, item, agents, dtype)
    return stacked


def _listed(name: str, value: Any, count: int | None) -> Any:
    """One value or a list of them as a sequence, which has ``count`` items if that is known."""
    values = value if _several(value) else [value]
    if count not in (None, len(values)):
        per = "state in initial" if name == "rhs" else "limit in lb and ub"
        raise ValueError(
            f"{name} returned {len(values)} value(s), but must return {count}, one for each "
            f"{per}. {_ADVICE}"
        )
    return values


def _states(y: np.ndarray, scalar: bool) -> np.ndarray:
    """``x`` as the user's functions know it: ``y`` without the cost, and read-only."""
    x = y[0] if scalar else y[:-1]
    x.setflags(write=False)
    return x


def _several(value: Any) -> bool:
    return isinstance(value, (list, tuple)) or np.ndim(value) > 1
