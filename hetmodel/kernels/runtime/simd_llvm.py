"""The operations of `simd` as LLVM vector code, which LLVM splits to suit the processor."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model
from numpy.polynomial import chebyshev
from scipy import special

from hetmodel.kernels.runtime import simd, translate
from hetmodel.kernels.runtime.simd import WIDTH

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first has trailing zeros
_BEND = 3.75  # of the map that makes erfc's tail a polynomial (Shepherd and Laframboise 1981)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


_LANES = _Lanes()


def _pack(builder: Any, values: Sequence[Any]) -> Any:
    vector = ir.Constant(_DOUBLES, ir.Undefined)
    for index, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.Constant(ir.IntType(32), index))
    return vector


def _arithmetic(instruction: str, reflected: bool = False) -> Callable[[_V, Any], _V]:
    def apply(self: _V, other: Any) -> _V:
        pair = (self.value, self.like(other).value)[:: -1 if reflected else 1]
        return self.like(getattr(self.builder, instruction)(*pair, flags=("contract",)))

    return apply


class _V:
    """A vector, on which Python's operators emit instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        if not isinstance(value, ir.Value):
            value = ir.Constant(_DOUBLES, [float(value)] * WIDTH)
        self.builder = builder
        self.value = value if value.type == _DOUBLES else _pack(builder, [value] * WIDTH)

    def like(self, value: Any) -> _V:
        return value if isinstance(value, _V) else _V(self.builder, value)

    __add__ = _arithmetic("fadd")
    __radd__ = _arithmetic("fadd", True)
    __sub__ = _arithmetic("fsub")
    __rsub__ = _arithmetic("fsub", True)
    __mul__ = _arithmetic("fmul")
    __rmul__ = _arithmetic("fmul", True)
    __truediv__ = _arithmetic("fdiv")
    __rtruediv__ = _arithmetic("fdiv", True)

    def choose(self, test: str, other: Any, chosen: Any, otherwise: Any) -> _V:
        """Where the comparison with `other` holds, which for NaN it does not."""
        holds = self.builder.fcmp_ordered(test, self.value, self.like(other).value)
        pair = self.like(chosen).value, self.like(otherwise).value
        return self.like(self.builder.select(holds, *pair))

    def call(self, name: str) -> _V:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        function = cgutils.get_or_insert_function(
            self.builder.module, kind, f"llvm.{name}.v{WIDTH}f64"
        )
        return self.like(self.builder.call(function, [self.value]))

    def bitwise(self, *steps: tuple[str, int]) -> _V:
        bits = self.builder.bitcast(self.value, _BITS)
        for instruction, number in steps:
            bits = getattr(self.builder, instruction)(bits, ir.Constant(_BITS, [number] * WIDTH))
        return self.like(self.builder.bitcast(bits, _DOUBLES))

    def polynomial(self, coefficients: Any) -> _V:
        """By Estrin's scheme, whose chains are shorter than Horner's."""
        terms = [self.like(x) for x in coefficients]
        power = self
        while len(terms) > 1:
            pairs = [terms[j : j + 2] for j in range(0, len(terms), 2)]
            terms = [x[0] + x[1] * power if x[1:] else x[0] for x in pairs]
            power = power * power
        return terms[0]

    def fold(self, combine: Callable[[_V, _V], _V]) -> Any:
        def step(x: _V, half: int) -> _V:
            swap = [index ^ half for index in range(WIDTH)]
            order = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), swap)
            return combine(x, x.like(self.builder.shuffle_vector(x.value, x.value, order)))

        return self.builder.extract_element(reduce(step, (4, 2, 1), self).value, ir.IntType(32)(0))


def _mantissa(x: _V) -> _V:
    return x.bitwise(("and_", 2**52 - 1), ("or_", 1022 << 52))


def _exponent(x: _V) -> _V:
    return x.bitwise(("lshr", 52), ("or_", 1075 << 52)) - (2.0**52 + 1022.0)


def _exp(x: _V) -> _V:
    rounder = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the low bits
    shifted = x * (1.0 / math.log(2.0)) + rounder
    whole = shifted - rounder
    rest = x - whole * _LN2_HIGH - whole * _LN2_LOW
    value = rest.polynomial([1.0 / math.factorial(j) for j in range(14)])
    value *= shifted.bitwise(("add", 1023), ("shl", 52))
    return x.choose("<", -708.0, 0.0, x.choose(">", 709.0, math.inf, value))


def _log(x: _V) -> _V:
    normal = x.choose("<", 1e-300, x * 2.0**64, x)
    part = _mantissa(normal)
    power = _exponent(normal) - x.choose("<", 1e-300, 64.0, 0.0)
    low = part.choose("<", math.sqrt(0.5), 1.0, 0.0)
    part = part + part * low
    power = power - low
    s = (part - 1.0) / (part + 1.0)
    series = s * (s * s).polynomial([2.0 / (2 * j + 1) for j in range(11)])
    value = x.choose("<", math.inf, series + power * _LN2_LOW + power * _LN2_HIGH, x)
    return x.choose(">", 0.0, value, x.choose("==", 0.0, -math.inf, math.nan))


def _log1p(x: _V) -> _V:
    """With a correction for what the sum has rounded away."""
    rounded = 1.0 + x
    lost = (x - (rounded - 1.0)) / rounded
    return _log(rounded) + lost.choose("==", lost, lost, 0.0)


@cache
def _fitted(name: str) -> Any:
    """Polynomials on [-1, 1], good to about 1e-15."""

    def tail(t: Any) -> Any:
        shifted = 2.0 * _BEND / (1.0 - t)
        return 0.5 * shifted * special.erfcx(shifted - _BEND)

    def angle(t: Any) -> Any:
        root = np.sqrt(0.5 + 0.5 * t)
        return np.arctan(root) / root

    function, degree = (tail, 23) if name == "tail" else (angle, 19)
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree))


def _normal_cdf(z: _V) -> _V:
    inverse = 1.0 / (z.call("fabs") * math.sqrt(0.5) + _BEND)
    tail = _exp(-0.5 * z * z) * inverse * (1.0 - 2.0 * _BEND * inverse).polynomial(_fitted("tail"))
    return z.choose(">", 0.0, 1.0 - tail, tail)


def _atan(x: _V) -> _V:
    size = x.call("fabs")
    small = size.choose(">", 1.0, 1.0 / size, size)
    angle = small * (2.0 * small * small - 1.0).polynomial(_fitted("angle"))
    angle = size.choose(">", 1.0, 0.5 * math.pi - angle, angle)
    return x.choose("<", 0.0, -1.0 * angle, angle)


class _Matrix:
    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self.context = context
        self.builder = builder
        self.kind = kind
        self.array = context.make_array(kind)(context, builder, value)

    def pointer(self, *index: Any) -> Any:
        return cgutils.get_item_pointer(self.context, self.builder, self.kind, self.array, index)

    def read(self, row: Any, start: Any) -> Any:
        at = self.builder.bitcast(self.pointer(row, start), _DOUBLES.as_pointer())
        return self.builder.load(at, align=8)

    def write(self, row: Any, start: Any, x: _V) -> Any:
        at = self.builder.bitcast(self.pointer(row, start), _DOUBLES.as_pointer())
        self.builder.store(x.value, at, align=8)
        return self.context.get_dummy_value()

    def column(self, row: Any, index: Any) -> Any:
        builder = self.builder
        number = row.type
        last = builder.sub(builder.extract_value(self.array.shape, 0), number(1))
        rows = (builder.add(row, number(step)) for step in range(WIDTH))
        kept = [builder.select(builder.icmp_signed("<", at, last), at, last) for at in rows]
        return _pack(builder, [builder.load(self.pointer(at, index)) for at in kept])

    def borrowed(self) -> Any:
        self.array.meminfo = self.array.meminfo.type(None)
        return self.array._getvalue()


def _define(function: Any, kinds: str, result: Any, emit: Callable[..., Any]) -> None:
    """Each of `kinds` is x for lanes or a number, f for a float, i for an index, m for an array."""
    shared = getattr(function, "__module__", None) != simd.__name__ and "x" in kinds
    fixed = {"f": types.float64, "i": types.intp, "x": types.float64}

    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, given: Any, named: Any) -> Any:
            if len(given) != len(kinds) or (shared and _LANES not in given):
                return None
            taken = [
                x if x == _LANES else fixed.get(kind, x)
                for x, kind in zip(given, kinds, strict=True)
            ]
            return signature(result or taken[0], *taken)

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        def wrapped(kind: str, type_: Any, value: Any) -> Any:
            if kind == "m":
                return _Matrix(context, builder, type_, value)
            return _V(builder, value) if kind == "x" else value

        found = emit(*map(wrapped, kinds, call.args, values))
        return found.value if isinstance(found, _V) else found

    mixed = [(_Lanes, types.Float), (types.Float, _Lanes)] * (len(kinds) == 2)
    for form in [(_Lanes,) * len(kinds), *mixed] if shared else [(types.VarArg(types.Any),)]:
        lower_builtin(function, *form)(lower)


def _powers(base: _V) -> _V:
    value = base.like(1.0)
    for bit in (1, 2, 4):
        wanted = base.like(ir.Constant(_DOUBLES, [1.0 * (j & bit) for j in range(WIDTH)]))
        value = wanted.choose(">", 0.0, value * base, value)
        base = base * base
    return value


def _extreme(test: str) -> Callable[[_V], Any]:
    return lambda x: x.fold(lambda a, b: b.choose(test, a, b, a.choose("==", a, a, b)))


_STEPS = ir.Constant(_DOUBLES, [float(step) for step in range(WIDTH)])
_TO_LANES: list[tuple[Any, str, Callable[..., Any]]] = [
    *((x, "xx", x) for x in (operator.add, operator.sub, operator.mul, operator.truediv)),
    (operator.lt, "xx", lambda x, y: x.choose("<", y, 1.0, 0.0)),
    (operator.gt, "xx", lambda x, y: x.choose(">", y, 1.0, 0.0)),
    (operator.neg, "x", lambda x: -1.0 * x),
    (abs, "x", lambda x: x.call("fabs")),
    (simd.ramp, "xx", lambda start, step: start + step * _STEPS),
    (simd.powers, "x", _powers),
    (simd.put, "xif", lambda x, index, value: x.builder.insert_element(x.value, value, index)),
    (simd.column, "mii", _Matrix.column),
    (simd.read, "mii", _Matrix.read),
    (simd.where, "xxx", lambda condition, x, y: condition.choose("!=", 0.0, x, y)),
    (simd.or_else, "xx", lambda x, other: x.choose("==", x, x, other)),
    (simd.at_least, "xx", lambda x, floor: x.choose("<", floor, floor, x)),
    (simd.at_most, "xx", lambda x, ceiling: x.choose(">", ceiling, ceiling, x)),
    (simd.mantissa, "x", _mantissa),
    (simd.exponent, "x", _exponent),
    (simd.sqrt, "x", lambda x: x.call("sqrt")),
    (simd.exp, "x", _exp),
    (simd.log, "x", _log),
    (simd.log1p, "x", _log1p),
    (simd.atan, "x", _atan),
    (simd.normal_cdf, "x", _normal_cdf),
]
for _function, _kinds, _emit in _TO_LANES:
    _define(_function, _kinds, _LANES, _emit)
_define(simd.lane, "xi", types.float64, lambda x, at: x.builder.extract_element(x.value, at))
_define(simd.summed, "x", types.float64, lambda x: x.fold(operator.add))
_define(simd.largest, "x", types.float64, _extreme(">"))
_define(simd.smallest, "x", types.float64, _extreme("<"))
_define(simd.write, "miix", types.none, _Matrix.write)
_define(translate.borrowed, "m", None, _Matrix.borrowed)
