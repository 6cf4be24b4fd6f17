"""Integration of one agent after another, in machine code that Numba makes from traced source."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np

from gpcbo.solvers.control import schemes
from gpcbo.solvers.control.schemes import (
    DIFFERENCE,
    ITERATIONS,
    NOISE,
    PATIENCE,
    RADAU,
    SETTLED,
    TINY,
)

# A wrapper for calls from Python takes time to compile, so only what is compared has one.
_WRAPPED: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_UNWRAPPED: dict[str, Any] = _WRAPPED | {"no_cpython_wrapper": True}
_jit = numba.njit(**_UNWRAPPED)
_inner = numba.njit(forceinline=True, **_UNWRAPPED)
_callable = numba.njit(forceinline=True, **_WRAPPED)
KEPT_KERNELS = 32  # of each kind, so that a later round or an equal Control compiles nothing


class Kernel(NamedTuple):
    """The loop over a batch, and the traced functions within it, which Python can call too."""

    loop: Callable
    functions: tuple[Callable, ...]


def helpers(width: int, controls: int) -> str:
    """The source of the operations on tuples, which Numba cannot write as loops."""

    def each(item: str, count: int) -> str:
        return "(" + "".join(f"{item}, ".replace("#", str(i)) for i in range(count)) + ")"

    return (
        f"def add(y, h, k): return {each('y[#] + h * k[#]', width)}\n"
        f"def pack(y, i): return {each('y[i, #]', width)}\n"
        f"def blend(u, i, j, s): return {each('(1 - s) * u[i, #] + s * u[j, #]', controls)}\n"
    )


def _load(source: str, names: str) -> list[Any]:
    """Compile traced source. It is made of our own spellings alone, and none of the user's text."""
    space: dict[str, Any] = {"np": np, "math": math, "interp": _interp, "quotient": _quotient}
    exec(source, space)
    compared = "start", "rates", "total", "values"
    return [(_callable if name in compared else _inner)(space[name]) for name in names.split()]


def _ready(kernel: Callable, *kinds: Any) -> Callable:
    """Compile now, so that a failure is reported with its cause."""
    return numba.njit([numba.void(*kinds)], nogil=True, **_WRAPPED)(kernel)


_FLAT, _TABLE, _BLOCK = (numba.types.Array(numba.float64, n, "C") for n in (1, 2, 3))


@lru_cache(maxsize=KEPT_KERNELS)
def integrator(source: str, scheme: str) -> Kernel:
    """The kernel of ``integrate``. Each agent's parameters go to the head of the constants."""
    names = "start end rates total add pack blend"
    start, end, rates, total, add, pack, blend = _load(source, names)
    step = _inner(schemes.runge_kutta(rates, add) if scheme == "rk4" else _radau(rates, pack))

    @_inner
    def march(steps: Any, links: Any, nodal: Any, clock: Any, c: Any, out: Any) -> Any:
        """One agent's loop over a schedule. Its ``clock`` turns the grid's times into real ones."""
        shift, stretch = clock
        y = start(c)
        _store(out, 0, y)
        for k in range(len(steps)):
            left, right = links[k, 0], links[k, 1]
            t = (
                shift + stretch * steps[k, 0],
                shift + stretch * steps[k, 1],
                shift + stretch * steps[k, 2],
            )
            u = (
                blend(nodal, left, right, steps[k, 3]),
                blend(nodal, left, right, steps[k, 4]),
                blend(nodal, left, right, steps[k, 5]),
            )
            y = step(t, stretch * (steps[k, 7] - steps[k, 6]), y, u, c)
            if links[k, 2]:
                _store(out, links[k, 2], y)
        return y

    def kernel(steps: Any, links: Any, nodal: Any, p: Any, table: Any, out: Any, cost: Any) -> None:
        first, last = steps[0, 6], steps[-1, 7]
        c = table.copy()
        for agent in range(len(nodal)):
            for i in range(len(p)):
                c[i] = p[i, agent]
            shift, stretch = _stretched(first, last, end(last, c))
            stretch = stretch if stretch >= 0 else np.nan
            y = march(steps, links, nodal[agent], (shift, stretch), c, out[agent])
            value = total(y, c)[0]
            cost[agent] = value if _finite(y) and math.isfinite(value) else np.inf

    loop = _ready(kernel, _TABLE, numba.intp[:, ::1], _BLOCK, _TABLE, _FLAT, _BLOCK, _FLAT)
    return Kernel(loop, (start, rates, total))


@lru_cache(maxsize=KEPT_KERNELS)
def evaluator(source: str) -> Kernel:
    """The kernel of ``evaluate``. It takes as many of the last times as ``out`` has room for."""
    end, values, pack, blend = _load(source, "end values pack blend")

    def kernel(times: Any, mix: Any, nodal: Any, p: Any, table: Any, y: Any, out: Any) -> None:
        c = table.copy()
        skipped = len(times) - out.shape[1]
        for agent in range(len(nodal)):
            for i in range(len(p)):
                c[i] = p[i, agent]
            shift, stretch = _stretched(times[0], times[-1], end(times[-1], c))
            controls, states, answers = nodal[agent], y[agent], out[agent]
            for k in range(skipped, len(times)):
                u = blend(controls, int(mix[k, 0]), int(mix[k, 1]), mix[k, 2])
                now = values(shift + stretch * times[k], pack(states, k), u, c)
                _store(answers, k - skipped, now)
            if not _finite(pack(states, -1)):
                answers.fill(np.nan)

    loop = _ready(kernel, _FLAT.copy(readonly=True), _TABLE, _BLOCK, _TABLE, _FLAT, _BLOCK, _BLOCK)
    return Kernel(loop, (values,))


def _radau(rates: Callable, pack: Callable) -> Callable:
    """``Vectorised._radau``, for one agent."""

    def step(t: Any, h: float, y: Any, u: Any, c: Any) -> Any:
        n = len(y)
        stages = np.empty((3, n))
        system = np.empty((3 * n, 3 * n + 1))  # Newton's matrix, and then the residual
        for s in range(3):
            _store(stages, s, y)
        for iteration in range(ITERATIONS):
            system.fill(0.0)
            for s in range(3):
                now = rates(t[s], pack(stages, s), u[s], c)
                for j in range(n):
                    system[s * n + j, s * n + j] += 1.0
                    system[s * n + j, -1] += y[j] - stages[s, j]
                    for r in range(3):
                        system[r * n + j, -1] += h * RADAU[r, s] * now[j]
                for j in range(n - 1):
                    kept = stages[s, j]
                    increment = DIFFERENCE * (abs(kept) + abs(h * now[j])) + TINY
                    stages[s, j] += increment
                    after = rates(t[s], pack(stages, s), u[s], c)
                    stages[s, j] = kept
                    for i in range(n):
                        slope = h * (after[i] - now[i]) / increment
                        for r in range(3):
                            system[r * n + i, s * n + j] -= RADAU[r, s] * slope
            positive = _eliminate(system)
            largest = excess = 0.0
            for j in range(n):
                size = abs(y[j])
                change = 0.0
                for s in range(3):
                    stages[s, j] += system[s * n + j, -1]
                    size = max(size, abs(stages[s, j]))
                    change = max(change, abs(system[s * n + j, -1]))
                if j < n - 1:
                    largest = max(largest, size)
                    excess = max(excess, change - SETTLED * size)
            if not _finite(pack(stages, 2)):
                break
            if excess <= NOISE * largest * (iteration >= PATIENCE) + TINY:
                if positive:
                    return pack(stages, 2)
                break
        stages.fill(np.nan)
        return pack(stages, 2)

    return step


@_jit
def _eliminate(a: np.ndarray) -> bool:
    """Solve for the last column in place, and say whether the determinant is positive.

    LAPACK's call costs more than these small systems do, and it raises where they are singular.
    """
    n = len(a)
    positive = True
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(a[i, k]) > abs(a[pivot, k]):
                pivot = i
        for j in range(k, n + 1):
            a[k, j], a[pivot, j] = a[pivot, j], a[k, j]
        positive ^= (pivot != k) ^ (a[k, k] < 0)  # a swap or a negative pivot flips the sign
        for i in range(k + 1, n):
            if a[i, k] != 0:
                factor = a[i, k] / a[k, k]
                for j in range(k + 1, n + 1):
                    a[i, j] -= factor * a[k, j]
    for k in range(n - 1, -1, -1):
        for j in range(k + 1, n):
            a[k, n] -= a[k, j] * a[j, n]
        a[k, n] /= a[k, k]
    return positive


@_inner
def _store(out: np.ndarray, k: int, values: Any) -> None:
    for i in range(len(values)):
        out[k, i] = values[i]


@_inner
def _finite(values: Any) -> bool:
    """Without a branch: zero times anything but a finite number is NaN."""
    total = 0.0
    for value in values:
        total += 0.0 * value
    return total == 0


@_jit
def _interp(x: float, xp: np.ndarray, fp: np.ndarray) -> float:
    """``np.interp`` of one number, without the arrays that Numba's makes for it."""
    if x < xp[0] or len(xp) == 1:
        return fp[0]
    if x >= xp[-1]:
        return fp[-1]
    if np.isnan(x):
        return np.nan
    i = np.searchsorted(xp, x, side="right")
    if x == xp[i - 1] or fp[i] == fp[i - 1]:
        return fp[i - 1]
    value = fp[i - 1] + (fp[i] - fp[i - 1]) * (x - xp[i - 1]) / (xp[i] - xp[i - 1])
    if np.isnan(value):  # the left end is infinite, so start from the right one
        return fp[i] + (fp[i] - fp[i - 1]) / (xp[i] - xp[i - 1]) * (x - xp[i])
    return value


@_jit
def _quotient(a: float, b: float) -> float:
    """NumPy's ``a // b``. Numba's ufunc makes 10 of ``1 // 0.1``, not 9."""
    if b == 0:
        return a / b
    rest = np.fmod(a, b)
    whole = np.rint((a - rest) / b)
    if rest != 0 and (rest < 0) != (b < 0):
        whole -= 1
    return whole if whole != 0 else np.copysign(0.0, a / b)


_stretched = _inner(schemes.stretched)
