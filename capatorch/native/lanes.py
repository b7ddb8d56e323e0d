"""A number for each SIMD lane, as a Numba type: real or complex, in single or double precision.

In a kernel, lanes take `+ - * /`, comparisons, `min`, `max`, `abs`, `math.sqrt`, `.real` and `.imag` as
numbers do, and a plain number stands for itself in every lane. A comparison gives a mask, which takes
`& | ~`. Each lane runs the same instructions, so no problem's answer depends on its neighbours.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import intrinsic, lower_builtin, lower_getattr_generic, models, register_model

# For annotations: Numba infers the real types.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any


def target_features() -> str:
    """The instruction sets that Numba compiles for. NUMBA_CPU_NAME=generic leaves none."""
    chosen = numba.config.CPU_FEATURES
    return binding.get_host_cpu_features().flatten() if chosen is None else chosen


def _register_bytes() -> int:
    features = target_features().split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


REGISTER_BYTES = _register_bytes()

# Single precision fills a register. Double precision takes two, whose instructions hide each other's latency.
LANES = REGISTER_BYTES // 4

# Multiplications and additions may fuse. Nothing is reordered, and NaN keeps its meaning.
_FUSE = ["contract"]


class LanesType(types.Type):
    def __init__(self, scalar: types.Type) -> None:
        self.scalar = scalar
        self.is_complex = isinstance(scalar, types.Complex)
        self.precision = scalar.underlying_float if self.is_complex else scalar
        super().__init__(f"Lanes({scalar})")

    def real(self) -> "LanesType":
        return LanesType(self.precision)

    def complex(self) -> "LanesType":
        return LanesType(types.complex64 if self.precision == types.float32 else types.complex128)


MASK = LanesType(types.boolean)


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        vector = ir.VectorType(manager.lookup(lanes.precision).get_value_type(), LANES)
        super().__init__(
            manager, lanes, ir.LiteralStructType([vector, vector]) if lanes.is_complex else vector
        )


def split(context: Any, builder: Any, value: Any, given: types.Type, wanted: LanesType) -> list[Any]:
    """The vectors of `value` in the precision of `wanted`: one if it is real, two if complex."""
    vector = context.get_value_type(wanted.real())
    if not isinstance(given, LanesType):
        number = context.cast(builder, value, given, wanted.precision)
        first = builder.insert_element(vector(ir.Undefined), number, cgutils.int32_t(0))
        return [builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None))]
    if given == MASK and wanted != MASK:
        return [builder.select(value, vector([1.0] * LANES), vector(None))]
    parts = [builder.extract_value(value, part) for part in (0, 1)] if given.is_complex else [value]
    if given.precision == wanted.precision:
        return parts
    convert = builder.fptrunc if wanted.precision == types.float32 else builder.fpext
    return [convert(part, vector) for part in parts]


def join(builder: Any, parts: list[Any], wanted: LanesType) -> Any:
    if not wanted.is_complex:
        return parts[0]
    return cgutils.make_anonymous_struct(builder, [*parts, parts[0].type(None)][:2])


def _common(*operands: types.Type) -> LanesType | None:
    """The type of a result: complex if any operand is, and in the highest precision among the lanes."""
    if not all(isinstance(x, LanesType | types.Float | types.Integer | types.Boolean) for x in operands):
        return None
    lanes = [x for x in operands if isinstance(x, LanesType) and x != MASK]
    if not lanes:
        return MASK if MASK in operands else None
    widest = max(lanes, key=lambda x: x.precision.bitwidth)
    return widest.complex() if any(x.is_complex for x in lanes) else widest


def _define(functions: list[Any], arity: int, emit: Callable[..., list[Any]], gives: Any = None) -> None:
    """Teach Numba `functions` of lanes. `emit` maps the operands' vectors to those of the result."""

    class Typing(AbstractTemplate):
        def generic(self, operands: tuple, _: dict) -> Any:
            common = _common(*operands) if len(operands) == arity else None
            return common and (gives or common)(*operands)

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        common = _common(*signature.args)
        assert common is not None
        operands = [
            split(context, builder, *pair, common) for pair in zip(values, signature.args, strict=True)
        ]
        return join(builder, emit(builder, *operands), signature.return_type)

    mixed = [(LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)]
    for function in functions:
        infer_global(function)(type("Typing", (Typing,), {}))
        for pattern in mixed if arity == 2 else [(LanesType,)]:
            lower_builtin(function, *pattern)(lower)


def _negate(builder: Any, x: list[Any]) -> list[Any]:
    return [builder.fneg(part) for part in x]


def _add(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    return [builder.fadd(a, b, flags=_FUSE) for a, b in zip(x, y, strict=False)] + x[len(y) :] + y[len(x) :]


def _subtract(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    shared = [builder.fsub(a, b, flags=_FUSE) for a, b in zip(x, y, strict=False)]
    return shared + x[len(y) :] + _negate(builder, y[len(x) :])


def _multiply(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    terms = [builder.fmul(a, b, flags=_FUSE) for a in x for b in y]
    if len(terms) < 4:
        return terms
    return [builder.fsub(terms[0], terms[3], flags=_FUSE), builder.fadd(terms[1], terms[2], flags=_FUSE)]


def _divide(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    (real_divisor,) = y
    return [builder.fdiv(part, real_divisor) for part in x]


def _bound(symbol: str) -> Callable[..., list[Any]]:
    # As in Python, NaN in the first operand survives, and NaN in the second does not.
    return lambda builder, x, y: [builder.select(builder.fcmp_ordered(symbol, *y, *x), *y, *x)]


def _compare(symbol: str) -> Callable[..., list[Any]]:
    return lambda builder, x, y: [builder.fcmp_ordered(symbol, *x, *y)]


def _instruction(name: str) -> Callable[..., list[Any]]:
    def emit(builder: Any, x: list[Any]) -> list[Any]:
        vector = x[0].type
        full_name = f"llvm.{name}.v{LANES}{vector.element.intrinsic_name}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector]), full_name
        )
        return [builder.call(function, x)]

    return emit


_define([operator.add, operator.iadd], 2, _add)
_define([operator.sub, operator.isub], 2, _subtract)
_define([operator.mul, operator.imul], 2, _multiply)
_define([operator.truediv, operator.itruediv], 2, _divide)
_define([operator.neg], 1, _negate)
_define([max], 2, _bound(">"))
_define([min], 2, _bound("<"))
_define([abs], 1, _instruction("fabs"))
_define([math.sqrt], 1, _instruction("sqrt"))
_define([operator.and_, operator.iand], 2, lambda builder, x, y: [builder.and_(*x, *y)])
_define([operator.or_, operator.ior], 2, lambda builder, x, y: [builder.or_(*x, *y)])
_define([operator.invert], 1, lambda builder, x: [builder.xor(*x, x[0].type([1] * LANES))])
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define([getattr(operator, _name)], 2, _compare(_symbol), MASK)


@infer_getattr
class _Parts(AttributeTemplate):
    key = LanesType

    def generic_resolve(self, lanes: LanesType, name: str) -> LanesType | None:
        return lanes.real() if lanes.is_complex and name in ("real", "imag") else None


@lower_getattr_generic(LanesType)
def _part(context: Any, builder: Any, lanes: LanesType, value: Any, name: str) -> Any:
    return builder.extract_value(value, ("real", "imag").index(name))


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
        return _add(builder, *(_multiply(builder, [part], [part]) for part in z))

    return _operation(z.real(), (z,), emit)


@intrinsic
def add_product(_: Any, total: Any, x: Any, y: Any) -> Any:
    """total + x y of complex lanes, in four fused steps that need no spare register."""

    def emit(builder: Any, total: list[Any], x: list[Any], y: list[Any]) -> list[Any]:
        total = _add(builder, total, _multiply(builder, x[:1], y))
        return _add(builder, total, _multiply(builder, x[1:], [builder.fneg(y[1]), y[0]]))

    return _operation(total, (total, x, y), emit)


@intrinsic
def from_parts(_: Any, real: Any, imag: Any) -> Any:
    return _operation(real.complex(), (real, imag), lambda _, real, imag: real + imag)


@intrinsic
def full_like(_: Any, like: Any, value: Any) -> Any:
    """`value`, a number or other lanes, as lanes of the same type as `like`."""
    return _operation(like, (like, value), lambda _, like, value: value)


@intrinsic
def single(_: Any, x: Any) -> Any:
    """Real lanes, or a number, as lanes in single precision."""
    return _operation(LanesType(types.float32), (x,), lambda _, x: x)


@intrinsic
def where(_: Any, mask: Any, if_true: Any, if_false: Any) -> Any:
    result = _common(if_true, if_false)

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
            total = _add(builder, _multiply(builder, total, values[1:]), coefficient)
        return total[0]

    return x(coefficients, x), lower


def _constant(like: Any, value: Callable[[np.finfo], float]) -> tuple:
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
