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
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import lower_builtin, lower_cast, lower_getattr_generic, models, register_model

# For annotations: Numba infers the real types.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any

# Untyped, since a type checker would count the context that Numba passes first as an argument.
intrinsic: Any = extending.intrinsic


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


@lower_cast(types.Number, LanesType)
@lower_cast(LanesType, LanesType)
def _to_lanes(context: Any, builder: Any, given: types.Type, wanted: LanesType, value: Any) -> Any:
    """For assigning a number or a mask to a record's field."""
    return join(builder, split(context, builder, value, given, wanted), wanted)


def common_type(*operands: types.Type) -> LanesType | None:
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
            common = common_type(*operands) if len(operands) == arity else None
            return common and (gives or common)(*operands)

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        common = common_type(*signature.args)
        assert common is not None
        operands = [
            split(context, builder, *pair, common) for pair in zip(values, signature.args, strict=True)
        ]
        return join(builder, emit(builder, *operands), signature.return_type)

    mixed = [
        (LanesType, LanesType),
        (LanesType, types.Number),
        (types.Number, LanesType),
        (LanesType, types.Boolean),
    ]
    for function in functions:
        infer_global(function)(type("Typing", (Typing,), {}))
        for pattern in mixed if arity == 2 else [(LanesType,)]:
            lower_builtin(function, *pattern)(lower)


def emit_negation(builder: Any, x: list[Any]) -> list[Any]:
    return [builder.fneg(part) for part in x]


def emit_sum(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    return [builder.fadd(a, b, flags=_FUSE) for a, b in zip(x, y, strict=False)] + x[len(y) :] + y[len(x) :]


def emit_difference(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    shared = [builder.fsub(a, b, flags=_FUSE) for a, b in zip(x, y, strict=False)]
    return shared + x[len(y) :] + emit_negation(builder, y[len(x) :])


def emit_product(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    terms = [builder.fmul(a, b, flags=_FUSE) for a in x for b in y]
    if len(terms) < 4:
        return terms
    return [builder.fsub(terms[0], terms[3], flags=_FUSE), builder.fadd(terms[1], terms[2], flags=_FUSE)]


def emit_quotient(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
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


_define([operator.add, operator.iadd], 2, emit_sum)
_define([operator.sub, operator.isub], 2, emit_difference)
_define([operator.mul, operator.imul], 2, emit_product)
_define([operator.truediv, operator.itruediv], 2, emit_quotient)
_define([operator.neg], 1, emit_negation)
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
