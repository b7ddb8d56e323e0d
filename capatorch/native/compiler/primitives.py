"""Functions of lanes that Python has no operator for. Each is a few instructions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from capatorch.native.compiler.lanes import (
    LANES,
    LanesType,
    common_type,
    emit_product,
    emit_sum,
    intrinsic,
    join,
    split,
)


def _operation(result: Any, operands: tuple, emit: Callable[..., list[Any]], common: Any = None) -> tuple:
    """An intrinsic's signature and code, with every operand brought to the precision of `common`."""

    def lower(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        parts = [
            split(context, builder, *pair, common or result) for pair in zip(values, operands, strict=True)
        ]
        return join(builder, emit(builder, *parts), result)

    return result(*operands), lower


@intrinsic
def conj(_: Any, z: Any) -> Any:
    return _operation(z, (z,), lambda builder, z: [z[0], builder.fneg(z[1])])


@intrinsic
def abs2(_: Any, z: Any) -> Any:
    def emit(builder: Any, z: list[Any]) -> list[Any]:
        return emit_sum(builder, *(emit_product(builder, [part], [part]) for part in z))

    return _operation(z.real(), (z,), emit)


@intrinsic
def add_product(_: Any, total: Any, x: Any, y: Any) -> Any:
    """total + x y of complex lanes, in four fused steps that need no spare register."""

    def emit(builder: Any, total: list[Any], x: list[Any], y: list[Any]) -> list[Any]:
        total = emit_sum(builder, total, emit_product(builder, x[:1], y))
        return emit_sum(builder, total, emit_product(builder, x[1:], [builder.fneg(y[1]), y[0]]))

    return _operation(total, (total, x, y), emit)


@intrinsic
def from_parts(_: Any, real: Any, imag: Any) -> Any:
    return _operation(real.complex(), (real, imag), lambda _, real, imag: real + imag)


@intrinsic
def full_like(_: Any, like: Any, value: Any) -> Any:
    """`value`, a number or other lanes, as lanes of the same type as `like`."""
    return _operation(like, (like, value), lambda _, like, value: value)


@intrinsic
def double(_: Any, x: Any) -> Any:
    """Real lanes, or a number, as lanes in double precision."""
    return _operation(LanesType(types.float64), (x,), lambda _, x: x)


@intrinsic
def single(_: Any, x: Any) -> Any:
    """Real lanes, or a number, as lanes in single precision."""
    return _operation(LanesType(types.float32), (x,), lambda _, x: x)


@intrinsic
def where(_: Any, mask: Any, if_true: Any, if_false: Any) -> Any:
    result = common_type(if_true, if_false)

    def lower(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        assert result is not None
        first, second = (
            [*split(context, builder, value, given, result), context.get_constant_null(result.real())]
            for value, given in zip(values[1:], (if_true, if_false), strict=True)
        )
        pairs = list(zip(first, second, strict=False))[: 1 + result.is_complex]
        return join(builder, [builder.select(values[0], *pair) for pair in pairs], result)

    return result and (result(mask, if_true, if_false), lower)


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), lower


@intrinsic
def is_set(_: Any, address: Any) -> Any:
    """Whether the byte at `address`, which another thread may write, is not zero."""

    def lower(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        byte = builder.load_atomic(builder.inttoptr(values[0], cgutils.voidptr_t), "monotonic", 1)
        return builder.icmp_unsigned("!=", byte, byte.type(0))

    return types.boolean(types.intp), lower


@intrinsic
def in_lane(_: Any, x: Any, lane: Any) -> Any:
    """The number, or truth value, that real lanes or a mask hold in one lane."""
    return x.scalar(x, types.intp), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic
def lane_sum(_: Any, x: Any) -> Any:
    """The sum over the lanes, as a number. Halves are added, so its order is fixed."""

    def lower(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        total = values[0]
        while (half := total.type.count // 2) > 0:
            places = [ir.VectorType(cgutils.int32_t, half)(list(range(at, at + half))) for at in (0, half)]
            total = builder.fadd(*(builder.shuffle_vector(total, total, place) for place in places))
        return builder.extract_element(total, cgutils.int32_t(0))

    return x.scalar(x), lower


@intrinsic
def by_precision(_: Any, like: Any, if_single: Any, if_double: Any) -> Any:
    """One of two values, chosen when compiling by the precision of the lanes or record `like`."""
    chosen = 1 if like.precision == types.float32 else 2
    operands = like, types.unliteral(if_single), types.unliteral(if_double)
    return operands[chosen](*operands), lambda context, builder, _, values: values[chosen]


@intrinsic
def polynomial(_: Any, coefficients: Any, x: Any) -> Any:
    """Horner's rule, for a tuple of numbers with the highest power's first."""

    def lower(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        numbers = cgutils.unpack_tuple(builder, values[0])
        total, *others = (split(context, builder, number, coefficients.dtype, x) for number in numbers)
        for coefficient in others:
            total = emit_sum(builder, emit_product(builder, total, values[1:]), coefficient)
        return total[0]

    return x(coefficients, x), lower


def _constant(like: Any, value: Callable[[np.finfo], Any]) -> tuple:
    result, number = LanesType(like.precision), float(value(np.finfo(like.precision.name)))
    return result(like), lambda context, *_: context.get_value_type(result)([number] * LANES)


@intrinsic
def negligible(_: Any, like: Any) -> Any:
    """`_utils.tensors.negligible` in each lane, for the precision of the lanes or record `like`."""
    return _constant(like, lambda limits: float(limits.tiny) ** 0.25)


@intrinsic
def epsilon(_: Any, like: Any) -> Any:
    return _constant(like, lambda limits: limits.eps)


def _on_bits(x: LanesType, emit: Callable[..., Any]) -> tuple:
    """An intrinsic on the bits of `x`. `emit` also gets a maker of constants, and the mantissa's length."""
    integers = ir.VectorType(ir.IntType(x.precision.bitwidth), LANES)
    mantissa = 23 if x.precision == types.float32 else 52

    def on_vectors(builder: Any, x: list[Any]) -> list[Any]:
        bits = emit(builder, builder.bitcast(x[0], integers), lambda n: integers([n] * LANES), mantissa)
        return [builder.bitcast(bits, x[0].type)]

    return _operation(x, (x,), on_vectors)


@intrinsic
def exponent_to_mantissa(_: Any, x: Any) -> Any:
    """The bits of positive `x`, shifted so that its biased exponent e ends the mantissa of 2^p + e."""
    bias = 127 if x.precision == types.float32 else 1023
    return _on_bits(x, lambda b, bits, n, p: b.or_(b.lshr(bits, n(p)), n((bias + p) << p)))


@intrinsic
def mantissa_to_exponent(_: Any, x: Any) -> Any:
    """The way back: the power of two whose biased exponent e ends the mantissa of `x` = 2^p + e."""
    return _on_bits(x, lambda b, bits, n, p: b.shl(bits, n(p)))


@intrinsic
def nearest_power_of_two(_: Any, x: Any) -> Any:
    """k and 2^k, within a factor √2 of positive lanes `x` in single precision."""

    def lower(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        integers, floats = ir.VectorType(cgutils.int32_t, LANES), values[0].type
        bias, mantissa = integers([127] * LANES), integers([23] * LANES)
        # This carries into the exponent where the mantissa is over √2.
        rounding = integers([round((2 - math.sqrt(2)) * 2**23)] * LANES)
        exponent = builder.lshr(builder.add(builder.bitcast(values[0], integers), rounding), mantissa)
        k = builder.sitofp(builder.sub(exponent, bias), floats)
        return cgutils.pack_array(builder, [k, builder.bitcast(builder.shl(exponent, mantissa), floats)])

    return types.UniTuple(x, 2)(x), lower
