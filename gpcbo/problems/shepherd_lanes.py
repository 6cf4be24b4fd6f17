"""Explicit vectors for Numba: a type that holds a row of floats, and arithmetic on it.

Each operation is one portable LLVM vector instruction, which LLVM splits into the registers that
the processor has. A vector several registers wide thus also interleaves independent work, and
hides the latency of square roots and polynomials. Everything here exists only in compiled code.
Loads and stores check no bounds.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model


class Lanes(types.Type):
    """The Numba type of ``width`` floats of one precision."""

    def __init__(self, dtype: types.Float, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")

    @property
    def llvm(self) -> ir.VectorType:
        single = self.dtype.bitwidth == 32
        return ir.VectorType(ir.FloatType() if single else ir.DoubleType(), self.width)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.llvm)


def _shuffle(builder: Any, value: Any, order: Any) -> Any:
    indices = [int(index) for index in order]
    return builder.shuffle_vector(
        value, value, ir.VectorType(ir.IntType(32), len(indices))(indices)
    )


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Lanes) -> Any:
    """A number or a vector in the precision of ``target``, repeated to fill its width."""
    if not isinstance(source, Lanes):
        number = context.cast(builder, value, source, target.dtype)
        source = Lanes(target.dtype, 1)
        value = builder.insert_element(source.llvm(None), number, ir.IntType(32)(0))
    if source.dtype != target.dtype:
        resize = builder.fpext if target.dtype == types.float64 else builder.fptrunc
        value = resize(value, Lanes(target.dtype, source.width).llvm)
    return _shuffle(builder, value, np.arange(target.width) % source.width)


def _call(builder: Any, name: str, lanes: Lanes, *args: Any) -> Any:
    kind = ir.FunctionType(lanes.llvm, [lanes.llvm] * len(args))
    name = f"llvm.{name}.v{lanes.width}f{lanes.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _address(context: Any, builder: Any, array: Any, value: Any, index: Any, width: int) -> Any:
    start = builder.gep(context.make_array(array)(context, builder, value).data, [index])
    return builder.bitcast(start, Lanes(array.dtype, width).llvm.as_pointer())


@intrinsic(prefer_literal=True)
def zeros(_: Any, dtype: Any, width: Any) -> Any:
    """A vector of zeros; ``width`` is a constant."""
    lanes = Lanes(dtype.dtype, width.literal_value)
    return lanes(dtype, width), lambda *_: lanes.llvm(None)


@intrinsic
def empty(_: Any, like: Any) -> Any:
    """A zero of the precision of ``like``, from which Numba can take an array's dtype."""
    return like.dtype(like), lambda context, *_: context.get_constant(like.dtype, 0)


@intrinsic
def width(_: Any, like: Any) -> Any:
    """The number of lanes."""
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, like.width)


@intrinsic
def convert(_: Any, value: Any, like: Any) -> Any:
    """A number or a vector in the precision of ``like``, repeated to fill its width."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _convert(context, builder, args[0], value, like)

    return like(value, like), emit


@intrinsic
def load(_: Any, array: Any, index: Any, like: Any) -> Any:
    """As many entries as ``like`` has, from a flat index into a contiguous array."""
    lanes = Lanes(array.dtype, like.width)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = _address(context, builder, array, args[0], args[1], like.width)
        return builder.load(address, align=1, typ=lanes.llvm)

    return lanes(array, types.intp, like), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector at a flat index into a contiguous array, in the array's precision."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        entries = _convert(context, builder, args[2], value, Lanes(array.dtype, value.width))
        address = _address(context, builder, array, args[0], args[1], value.width)
        builder.store(entries, address, align=1)

    return types.void(array, types.intp, value), emit


@intrinsic
def fold(_: Any, value: Any, like: Any) -> Any:
    """The sum of the consecutive pieces of ``value`` that are as wide as ``like``."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pieces = np.arange(value.width).reshape(-1, like.width)
        terms = [_shuffle(builder, args[0], piece) for piece in pieces]
        while len(terms) > 1:
            terms = [*terms[2:], builder.fadd(*terms[:2])]
        return terms[0]

    return Lanes(value.dtype, like.width)(value, like), emit


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """The correctly rounded square root."""
    return value(value), lambda _, builder, __, args: _call(builder, "sqrt", value, *args)


@intrinsic
def decay(_: Any, r: Any, rate: Any) -> Any:
    """``2 ** (rate * r)`` for ``rate * r <= 0``, to a few units in the last place.

    Adding a large number rounds the exponent to an integer, which lands in the sum's lowest bits
    and is shifted into the result's exponent. A polynomial gives the remainder's power. Results
    near underflow are exactly zero.
    """
    info = np.finfo(str(r.dtype))
    degree = 5 if info.bits == 32 else 11
    fit = np.polynomial.Chebyshev.interpolate(np.exp2, degree, domain=[-0.5, 0.5])
    coefficients = fit.convert(kind=np.polynomial.Polynomial).coef
    large = 1.5 * 2.0**info.nmant
    integers = ir.VectorType(ir.IntType(info.bits), r.width)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        def number(value: float) -> Any:
            return r.llvm([float(value)] * r.width)

        factor = _convert(context, builder, args[1], rate, r)
        rounded = _call(builder, "fmuladd", r, args[0], factor, number(large))
        rest = _call(builder, "fmuladd", r, args[0], factor, builder.fsub(number(large), rounded))
        power = number(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            power = _call(builder, "fmuladd", r, power, rest, number(coefficient))
        shift = builder.shl(builder.bitcast(rounded, integers), integers([info.nmant] * r.width))
        power = builder.bitcast(builder.add(builder.bitcast(power, integers), shift), r.llvm)
        normal = builder.fcmp_ordered(">", rounded, number(large + info.minexp + 2))
        return builder.select(normal, power, number(0))

    return r(r, rate), emit


def _arithmetic(instruction: str, *operators: Callable[..., Any]) -> None:
    """Define an operator between two vectors of one type, or a vector and a number."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        lanes = a if isinstance(a, Lanes) else b

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            left = _convert(context, builder, args[0], a, lanes)
            right = _convert(context, builder, args[1], b, lanes)
            return getattr(builder, instruction)(left, right, flags=["contract"])

        return lanes(a, b), emit

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba wants the lambda's signature
        if len({kind for kind in (a, b) if isinstance(kind, Lanes)}) == 1:
            return lambda a, b: apply(a, b)

    for symbol in operators:
        overload(symbol, jit_options={"forceinline": True})(choose)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul)
_arithmetic("fdiv", operator.truediv)
