"""Record the arithmetic of a function of arrays, by calling it on symbols.

Whatever is plain Python (lists, loops, helpers, objects) runs here, and only the operations on
single numbers are kept. ``watch`` records them again at every call, so recording must be quick.
It leaves all that takes thought, such as the type of each value, to ``source``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any, NoReturn

import numpy as np
from scipy import special

UFUNCS = {each.__name__: each for each in vars(np).values() if isinstance(each, np.ufunc)}
UFUNCS |= {"erf": special.erf, "erfc": special.erfc, "expit": special.expit}
KINDS = {"b": bool, "i": int, "u": int, "f": float, "c": complex}  # by NumPy's letter


class Tape:
    """A list of ``steps``, each the name of an operation and its operands.

    An operand is a number or a symbol's name. The result of step 3 has the name ``v3``.
    """

    def __init__(self) -> None:
        self.steps: list[tuple[Any, ...]] = []

    def array(self, names: Iterable[str]) -> np.ndarray:
        """Read-only symbols for one agent, ``(count, 1)``."""
        symbols = _plain([[Symbol(self, name)] for name in names]).view(Symbols)
        symbols.flags.writeable = False
        return symbols

    def record(self, *step: Any) -> Symbol:
        steps = self.steps
        steps.append(step)
        return Symbol(self, f"v{len(steps) - 1}")


def operand(value: Any) -> Any:
    """A symbol's name, or one of Python's numbers."""
    if type(value) is Symbol:
        return value.name
    if type(value) in (float, int, bool, complex):
        return value
    return KINDS.get(np.asarray(value).dtype.kind, float)(value)


def _record(operation: str, plainly: Callable, *inputs: Any) -> Any:
    """Record one operation on single numbers, or do it ``plainly`` if none is a symbol."""
    for value in inputs:
        if type(value) is Symbol:
            return value.tape.record(operation, *map(operand, inputs))
    return plainly(*inputs)


@cache
def _recorder(ufunc: np.ufunc) -> Callable[..., Any]:
    """What stands for a ufunc on single numbers."""
    name = ufunc.__name__
    if name != "clip" and UFUNCS.get(name) is not ufunc:  # clip's ufunc has no public name
        raise TypeError(f"it calls {name}, which is not one of NumPy's functions")
    return partial(_record, name, ufunc)


def _each(function: Callable, *arrays: Any) -> Any:
    """Apply a function of single numbers as NumPy would a ufunc."""
    return _wrapped(np.frompyfunc(function, len(arrays), 1)(*map(_plain, arrays)))


def _converted(values: Any, dtype: Any) -> Any:
    dtype = np.dtype(dtype)
    if dtype.kind == "O":
        return values.copy()
    kind = KINDS[dtype.kind]
    if dtype != kind:
        raise TypeError(f"it converts to {dtype}: use {kind.__name__}")
    return _each(partial(_record, kind.__name__, kind), values)


def _where(test: Any, yes: Any, no: Any) -> Any:
    choose = partial(_record, "where", lambda a, b, c: np.asarray(np.where(a, b, c)).item())
    return _each(choose, test, yes, no)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for test, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(test, choice, default)
    return default


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    table = np.array([xp, fp], float).tobytes()

    def at(value: Any) -> Any:
        if type(value) is Symbol:
            return value.tape.record("interp", value.name, table)
        return np.interp(value, xp, fp)

    return _each(at, x)


def _nan_to_num(x: Any, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    largest = np.finfo(float).max
    above = largest if posinf is None else posinf
    below = -largest if neginf is None else neginf
    return _select([np.isnan(x), x == np.inf, x == -np.inf], [nan, above, below], x)


# NumPy's own would branch on a value, or take an array of objects for one of whole numbers.
_FUNCTIONS: dict[Callable, Callable] = {
    np.where: _where,
    np.select: _select,
    np.interp: _interp,
    np.nan_to_num: _nan_to_num,
    np.angle: lambda z: np.arctan2(z.imag, z.real),
}


class _Traced:
    """What a symbol and an array of them share: NumPy's two protocols, and conversions."""

    __slots__ = ()

    def __array_ufunc__(self: Any, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if len(inputs) == 1 and method == "__call__" and not options and self.shape == (1,):
            return _single(_recorder(ufunc)(self.item()))  # the usual case, and a hot one
        (out,) = options.pop("out", [None])
        if options.pop("where", True) is not True:
            raise TypeError(f"it passes where= to {ufunc.__name__}: use np.where")
        dtype = np.dtype(options.pop("dtype", None) or object)
        is_folded = method in ("reduce", "accumulate")
        if dtype.kind != "O" and (is_folded or dtype.kind != "b"):
            inputs = tuple(_converted(each, dtype) for each in inputs)
        elif is_folded and ufunc in (np.add, np.multiply):  # these count truth values
            inputs = (_each(partial(_record, "count", lambda value: 1 * value), inputs[0]),)
        arrays = list(map(_plain, inputs))
        if method == "reduce" and options.get("axis", 0) is None:
            arrays = [arrays[0].ravel()]
            options["axis"] = 0
        # One with a signature, such as matmul, comes down to its elements' own operators.
        each = ufunc if ufunc.signature else np.frompyfunc(_recorder(ufunc), ufunc.nin, 1)
        answer = _wrapped(getattr(each, method)(*arrays, **options))
        if isinstance(out, np.ndarray):
            out[...] = answer
            return out
        return answer

    def __array_function__(self, func: Any, kinds: Any, args: Any, options: Any) -> Any:
        if func in _FUNCTIONS:
            return _FUNCTIONS[func](*args, **options)
        # Any other function runs as it would on an ordinary array.
        return _wrapped(np.empty(0).__array_function__(func, (np.ndarray,), args, options))

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        return _converted(self, dtype)

    @property
    def real(self) -> Any:
        return _each(partial(_record, "real", np.real), self)

    @property
    def imag(self) -> Any:
        return _each(partial(_record, "imag", np.imag), self)


class Symbols(_Traced, np.ndarray):  # type: ignore[misc, override]
    """An array of symbols and numbers."""

    __slots__ = ()


class Symbol(_Traced):
    """A single number that is not known yet."""

    __slots__ = ("name", "tape")
    __hash__ = None  # type: ignore[assignment]
    shape = ()

    def __init__(self, tape: Tape, name: str) -> None:
        self.tape = tape
        self.name = name

    def __bool__(self) -> NoReturn:
        raise TypeError("it branches on a value: use np.where, np.maximum, & and | instead")

    def __float__(self) -> NoReturn:
        raise TypeError(
            "it needs a plain number: use np.sin and its like, not math.sin, float or a solver, "
            "and collect values in a list, not in an array of floats"
        )

    __int__ = __index__ = __float__

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """On an ordinary array of objects, ``np.exp`` calls each element's ``exp``."""
        ufunc = vars(np).get(name)
        if not isinstance(ufunc, np.ufunc):
            raise AttributeError(f"a traced number has no {name!r}")
        return partial(_recorder(ufunc), self)


# What the short cut takes, and how each becomes an operand.
_NUMBERS: dict[type, Callable] = {float: float, int: int, np.float64: float, Symbol: operand}


def _symbol_operator(ufunc: np.ufunc, reflected: bool) -> Callable:
    """NumPy also sums an ordinary array of objects by ``+``, so that has a name of its own."""
    name = "plus" if ufunc is np.add else ufunc.__name__

    def operator(self: Symbol, other: Any) -> Any:
        if isinstance(other, np.ndarray | list | tuple):
            return ufunc(other, self) if reflected else ufunc(self, other)
        if reflected:
            return self.tape.record(name, operand(other), self.name)
        return self.tape.record(name, self.name, operand(other))

    return operator


def _array_operator(ufunc: np.ufunc, reflected: bool) -> Callable:
    """A short cut past NumPy's protocol for the usual case, of one symbol and one number."""
    name = ufunc.__name__

    def operator(self: Symbols, other: Any) -> Any:
        if self.shape == (1,):
            own = self.item()
            number = other.item() if type(other) is Symbols and other.shape == (1,) else other
            convert = _NUMBERS.get(type(number))
            if convert and type(own) is Symbol:
                if reflected:
                    return _single(own.tape.record(name, convert(number), own.name))
                return _single(own.tape.record(name, own.name, convert(number)))
        return ufunc(other, self) if reflected else ufunc(self, other)

    return operator


def _define_operators() -> None:
    arithmetic: dict[str, np.ufunc] = {
        "add": np.add,
        "sub": np.subtract,
        "mul": np.multiply,
        "truediv": np.divide,
        "floordiv": np.floor_divide,
        "mod": np.remainder,
        "pow": np.power,
        "and": np.bitwise_and,
        "or": np.bitwise_or,
        "xor": np.bitwise_xor,
        "lshift": np.left_shift,
        "rshift": np.right_shift,
    }
    comparisons: dict[str, np.ufunc] = {
        "lt": np.less,
        "le": np.less_equal,
        "gt": np.greater,
        "ge": np.greater_equal,
        "eq": np.equal,
        "ne": np.not_equal,
    }
    signs = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}
    for cls, operator in ((Symbol, _symbol_operator), (Symbols, _array_operator)):
        for name, ufunc in (arithmetic | comparisons).items():
            setattr(cls, f"__{name}__", operator(ufunc, reflected=False))
        for name, ufunc in arithmetic.items():
            setattr(cls, f"__r{name}__", operator(ufunc, reflected=True))
    for name, ufunc in signs.items():
        setattr(Symbol, f"__{name}__", lambda self, ufunc=ufunc: _recorder(ufunc)(self))


_define_operators()


def _single(value: Any) -> Symbols:
    array = Symbols(1, object)
    array[0] = value
    return array


def _plain(value: Any) -> np.ndarray:
    return np.asarray(value, dtype=object)


def _wrapped(value: Any) -> Any:
    return value.view(Symbols) if isinstance(value, np.ndarray) and value.dtype == object else value
