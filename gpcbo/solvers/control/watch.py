"""Notice when compiled code differs from the user's functions, whatever the cause.

An edit shows in a new trace, even in a branch that no agent has taken. A fault of the translation
shows in the values.
"""

from __future__ import annotations

import marshal
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpcbo.solvers.control.model import Function, Parameters
from gpcbo.solvers.control.tracing import Symbols, Tape, operand

AGREEMENT = 1e-9  # a relative difference that round-off explains, unless terms cancel
FLOOR = 1e-10  # an absolute one: no nudge shows the round-off of 1 - tanh(x) where that is flat
NUDGE = 1e-8  # of an argument: far more than round-off, and far less than a fault
NUDGES = 32  # so many that both sides of a jump are met
MARSHAL_VERSION = 2  # later ones mark shared objects, so equal traces could give other bytes
_TAKEN = {"t, x, u": slice(3), "x": slice(1, 2), "": slice(0)}  # of a point, by leading arguments


class Watch:
    """Tells whether some functions still do the arithmetic that they did, with the same numbers.

    Args:
        tape: The tape of the symbols in the other arguments.
        functions: The user's functions.
        point: ``t, x, u``, of which each takes some.
        p: The parameters.
    """

    def __init__(self, tape: Tape, functions: list[Function], point: Any, p: Parameters) -> None:
        self.tape = tape
        self.point = point
        self.calls = [
            (partial(each.fun, **{k: p[k] for k in p if each.takes(k)}), _TAKEN[each.leading])
            for each in functions
        ]
        self.lock = threading.Lock()  # threads share the tape
        self.before = self._trace()

    def changed(self) -> bool:
        try:
            return self._trace() != self.before
        except Exception:  # the symbols may no longer fit; compiling anew reports any other cause
            return True

    @np.errstate(all="ignore")
    def _trace(self) -> bytes:
        """As bytes, in which NaN equals itself and 1 differs from 1.0."""
        with self.lock:
            self.tape.steps = []
            t, x, u = self.point
            point = t.copy() if type(t) is Symbols else t, x, u  # as Model.point gives it
            answers = [_operands(call(*point[taken])) for call, taken in self.calls]
            return marshal.dumps((self.tape.steps, answers), MARSHAL_VERSION)


def _operands(answer: Any) -> Any:
    if type(answer) is Symbols and answer.shape == (1,):
        return operand(answer.item())
    if isinstance(answer, np.ndarray):
        return _operands(answer.tolist())
    if isinstance(answer, list | tuple):
        return list(map(_operands, answer))
    return operand(answer)


@np.errstate(all="ignore")
def compare(written: Callable, compiled: Callable, points: np.ndarray) -> None:
    """Raise unless two functions of a point agree at all ``points``, up to round-off.

    Round-off grows where terms cancel, and can decide the side of a jump. So a value also passes
    if it lies among those that the written function takes close by.
    """
    expected = np.array([written(point) for point in points])
    found = np.array([compiled(point) for point in points])
    sizes = np.nan_to_num(np.abs(expected), posinf=0.0)
    allowed = AGREEMENT * (sizes + np.median(sizes, axis=0)) + FLOOR
    difference = np.abs(found - expected)
    agree = _same(found, expected) | (difference <= allowed)
    rng = np.random.default_rng(0)
    for k in np.flatnonzero(~agree.all(axis=1)):
        nudges = NUDGE * (np.abs(points[k]) + 1) * rng.uniform(-1, 1, (NUDGES, len(points[k])))
        near = np.array([expected[k], *map(written, points[k] + nudges)])
        spread = np.fmax.reduce(near) - np.fmin.reduce(near)
        passes = agree[k] | (difference[k] <= 2 * spread) | _same(found[k], near).any(axis=0)
        if not passes.all():
            i = np.argmin(passes)
            raise TypeError(
                f"at t={points[k, 0]:.6g} it gives {expected[k, i]:.12g} in NumPy, but "
                f"{found[k, i]:.12g} compiled. Join arrays by np.stack rather than np.array"
            )


def _same(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Infinity and NaN count as one, since either ends an integration."""
    return (a == b) | ~(np.isfinite(a) | np.isfinite(b))
