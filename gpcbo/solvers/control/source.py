"""Write a tape as straight-line code for Numba, in which each value has the type it has in NumPy.

The type matters: for truth values ``+`` is "or", and for whole numbers ``1 // 0`` is 0. Numbers go
into a table beside the code, so that new values need no new compilation.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gpcbo.solvers.control.model import COMPLEX
from gpcbo.solvers.control.tracing import KINDS, UFUNCS, Tape, operand

# By the type of the result: where Numba's ufunc is missing, slow to compile or not quite NumPy's.
_SPELLINGS: dict[type, dict[str, str]] = {
    bool: {},
    int: {"fmod": "np.sign({0}) * np.remainder(abs({0}), abs({1}))"},
    float: {
        "add": "{} + {}",
        "subtract": "{} - {}",
        "multiply": "{} * {}",
        "divide": "{} / {}",
        "floor_divide": "quotient({}, {})",
        "remainder": "np.copysign(np.remainder({0}, {1}), {1})",
        "sign": "np.sign({}) + 0.0",
        "heaviside": "{1} if {0} == 0 else np.maximum(np.sign({0}), 0.0)",
        "erf": "math.erf({})",
        "erfc": "math.erfc({})",
        "expit": "1 / (1 + np.exp(-{}))",
    },
    complex: {"power": "0j if {0} == 0 and {1}.real > 0 else np.power({0}, {1})"},
}
_CASTS = {bool: "({} != 0)", int: "np.int64({})", float: "np.float64({})", complex: "({} + 0j)"}
_CONVERSIONS = {kind.__name__: kind for kind in _CASTS}
_SMALL_POWERS = range(9)  # written into the code, where Numba turns them into products
_EXACT = 2**53  # the table, of floats, holds whole numbers up to this one


class Source:
    """The ``text`` of some functions. Their ``c`` holds the parameters and then ``constants``."""

    def __init__(self, tape: Tape, parameters: int) -> None:
        self.tape = tape
        self.constants = [0.0] * parameters
        self.text = ""
        self._kinds: dict[str, type] = {}  # of the steps' results; an argument is a float
        self._of_time: set[str] = set()  # the names of what depends on the time alone

    def define(self, head: str, values: Any) -> None:
        """Move the tape's steps into a function that returns these values, as floats."""
        self._kinds = {}
        self._of_time = {"t"}
        lines = [f"def {head}:"]
        for index, (operation, *operands) in enumerate(self.tape.steps):
            name = f"v{index}"
            if self._of_time.issuperset(each for each in operands if isinstance(each, str)):
                self._of_time.add(name)
            code, self._kinds[name] = self._expression(name, operation, operands)
            lines.append(f"{name} = {code}")
        answers = [operand(value) for value in np.asarray(values, object).ravel()]
        if complex in map(self._kind, answers):
            raise TypeError(f"it returns complex numbers. {COMPLEX.rstrip('.')}")
        lines.append(f"return ({''.join(f'{self._code(each, float)}, ' for each in answers)})")
        self.text += "\n    ".join(lines) + "\n"
        self.tape.steps = []

    def _expression(self, name: str, operation: str, operands: list[Any]) -> tuple[str, type]:
        """The code of one step, and the type of its result."""
        first = operands[0]
        if operation == "interp":
            return self._interp(*operands), float
        kinds = list(map(self._kind, operands))
        if operation in _CONVERSIONS or operation == "count":
            kind = _CONVERSIONS.get(operation) or _common(kinds[0], int)
            return self._code(first, kind), kind
        if operation in ("real", "imag"):
            kind = float if kinds[0] is complex else kinds[0]
            part = f"{self._code(first, complex)}.{operation}"
            return _CASTS[kind].format(part), kind
        if operation == "where":
            kind = _common(*kinds[1:])
            yes, no = (self._code(each, kind) for each in operands[1:])
            return f"{yes} if {self._code(first, bool)} else {no}", kind
        if operation == "clip":
            kind = _common(*kinds)
            codes = (self._code(each, kind) for each in operands)
            return "np.minimum(np.maximum({}, {}), {})".format(*codes), kind
        if operation == "plus" and kinds == [bool, bool] and name not in self._of_time:
            raise TypeError(
                "it adds truth values in a list or in np.array, where a sum cannot be told from "
                "an 'or': count them with sum([...]) or np.stack([...]).sum(axis=0)"
            )
        return self._ufunc("add" if operation == "plus" else operation, operands, kinds)

    def _ufunc(self, name: str, operands: list[Any], kinds: list[type]) -> tuple[str, type]:
        """NumPy says to which types it would convert the operands, and which type results."""
        *inputs, result = UFUNCS[name].resolve_dtypes((*map(np.dtype, kinds), None))
        if result.kind == "f" and result != np.float64:
            raise TypeError(f"NumPy takes {name} of a truth value in {result}: multiply it by 1.0")
        kinds = [KINDS[dtype.kind] for dtype in inputs]
        kind = KINDS[result.kind]
        if name == "power" and operands[1] in _SMALL_POWERS and kind is not complex:
            return f"{self._code(operands[0], kind)} ** {int(operands[1])}", kind
        if name == "power" and operands[1] == 0.5:  # as NumPy has it, which tells at -inf
            return f"np.sqrt({self._code(operands[0], kind)})", kind
        codes = [self._code(*each) for each in zip(operands, kinds, strict=True)]
        if name in _SPELLINGS[kind]:
            return _SPELLINGS[kind][name].format(*codes), kind
        return f"np.{name}({', '.join(codes)})", kind

    def _interp(self, at: str, table: bytes) -> str:
        values = np.frombuffer(table)
        xp, _ = values.reshape(2, -1)
        if not (xp[:-1] <= xp[1:]).all():
            raise TypeError("the xp of np.interp do not rise: sort the table")
        start = len(self.constants)
        middle = start + len(xp)
        self.constants += values.tolist()
        return (
            f"interp({self._code(at, float)}, c[{start}:{middle}], c[{middle}:{middle + len(xp)}])"
        )

    def _kind(self, value: Any) -> type:
        return self._kinds.get(value, float) if isinstance(value, str) else type(value)

    def _code(self, value: Any, kind: type) -> str:
        """How the text refers to an operand, as that type. A number is added to the constants."""
        if isinstance(value, str):
            return value if self._kind(value) is kind else _CASTS[kind].format(value)
        if kind is bool or (kind is int and abs(value) > _EXACT):
            return f"({kind(value)})"
        if kind is complex:
            return f"complex({self._code(value.real, float)}, {self._code(value.imag, float)})"
        self.constants.append(float(value))
        code = f"c[{len(self.constants) - 1}]"
        return code if kind is float else _CASTS[kind].format(code)


def _common(*kinds: type) -> type:
    return KINDS[np.result_type(*kinds).kind]
