"""Records: blocks of lanes under names, which lie together in one aligned piece of memory.

A subclass of `Record` declares fields. In a kernel, `beams.power[k]` and `problem.gram[i, j]` then read and
write lanes, and a field without a shape is read and written as an attribute.
"""

import operator
from collections import Counter
from functools import cache
from math import prod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import (
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from capatorch.native.compiler.blocks import BlockType, bytes_of, emit_load, emit_store
from capatorch.native.compiler.jit import inlined
from capatorch.native.compiler.lanes import LANES, LanesType, Mask, intrinsic
from capatorch.native.compiler.primitives import where

# The sizes that shapes are made of, unless a record names others. A record has its sizes as attributes.
SIZES = USERS, RECEIVERS, WIDTH = "num_users", "num_receivers", "width"

CACHE_LINE = 64

# A number of bytes, as the coefficient of each product of sizes.
Polynomial: TypeAlias = Counter[tuple[str, ...]]


class Field(NamedTuple):
    kind: "str | type[Record]"
    shape: tuple[str | int, ...]

    def element(self, precision: types.Float) -> types.Type:
        if not isinstance(self.kind, str):
            return RecordType(self.kind, types.float64 if self.kind.always_double else precision)
        lanes = LanesType(types.float32 if self.kind == "single" else precision)
        return lanes.complex() if self.kind == "complex" else lanes


def reals(*shape: str | int) -> Any:
    return Field("real", shape)


def complexes(*shape: str | int) -> Any:
    return Field("complex", shape)


def singles(*shape: str | int) -> Any:
    """Real, and in single precision whatever the record's."""
    return Field("single", shape)


def nested(layout: "type[Record]", count: str | int = 1) -> Any:
    """A record within a record. Of several, `field[i]` is the i-th."""
    return Field(layout, (count,))


class Record:
    num_users: int
    num_receivers: int
    width: int
    sizes: ClassVar[tuple[str, ...]] = SIZES
    always_double: ClassVar[bool] = False
    _declared: ClassVar[dict[str, Field]] = {}

    if TYPE_CHECKING:

        def __getitem__(self, index: int) -> Self: ...

    def __init_subclass__(cls) -> None:
        cls._declared = cls._declared | {
            name: value for name, value in vars(cls).items() if isinstance(value, Field)
        }
        assert not cls._declared.keys() & set(cls.sizes), "a field has the name of a size"


class RecordType(types.Type):
    def __init__(self, layout: type[Record], precision: types.Float) -> None:
        self.layout, self.precision = layout, precision
        super().__init__(f"{layout.__module__}.{layout.__name__}({precision})")

    @cache  # noqa: B019, since Numba keeps its types for good anyway
    def bytes_before(self, end: str | None = None) -> Polynomial:
        """The offset of the field `end`, or the size of the whole."""
        total: Polynomial = Counter()
        for name, field in self.layout._declared.items():
            if name == end:
                break
            element = field.element(self.precision)
            each = element.bytes_before() if isinstance(element, RecordType) else {(): bytes_of(element)}
            sizes = [size for size in field.shape if isinstance(size, str)]
            count = prod(size for size in field.shape if isinstance(size, int))
            total.update({tuple(sorted([*term, *sizes])): factor * count for term, factor in each.items()})
        return total


@register_model(RecordType)
class _RecordModel(models.PrimitiveModel):
    """The address, and the sizes."""

    def __init__(self, manager: Any, record: RecordType) -> None:
        sizes = [cgutils.intp_t] * len(record.layout.sizes)
        super().__init__(manager, record, ir.LiteralStructType([cgutils.voidptr_t, *sizes]))


def _unpack(builder: Any, record: RecordType, value: Any) -> tuple[Any, dict[str, Any]]:
    address, *sizes = cgutils.unpack_tuple(builder, value, 1 + len(record.layout.sizes))
    return address, dict(zip(record.layout.sizes, sizes, strict=True))


def _evaluate(builder: Any, polynomial: Polynomial, sizes: dict[str, Any]) -> Any:
    total = cgutils.intp_t(0)
    for term, factor in polynomial.items():
        product = cgutils.intp_t(factor)
        for size in term:
            product = builder.mul(product, sizes[size])
        total = builder.add(total, product)
    return total


def _field_address(builder: Any, record: RecordType, value: Any, name: str) -> Any:
    address, sizes = _unpack(builder, record, value)
    return builder.gep(address, [_evaluate(builder, record.bytes_before(name), sizes)])


def _attribute_type(record: RecordType, name: str) -> types.Type | None:
    if name not in record.layout._declared:
        return types.intp if name in record.layout.sizes else None
    field = record.layout._declared[name]
    element = field.element(record.precision)
    return BlockType(element, len(field.shape)) if field.shape and isinstance(element, LanesType) else element


@infer_getattr
class _Attributes(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> types.Type | None:
        return _attribute_type(record, name)


@lower_getattr_generic(RecordType)
def _get_field(context: Any, builder: Any, record: RecordType, value: Any, name: str) -> Any:
    if name in record.layout.sizes:
        return builder.extract_value(value, 1 + record.layout.sizes.index(name))
    result, address = _attribute_type(record, name), _field_address(builder, record, value, name)
    if isinstance(result, RecordType):
        return builder.insert_value(value, address, 0)
    if isinstance(result, LanesType):
        return emit_load(context, builder, address, result)
    last = record.layout._declared[name].shape[-1]
    length = (
        cgutils.intp_t(last)
        if isinstance(last, int)
        else builder.extract_value(value, 1 + record.layout.sizes.index(last))
    )
    return cgutils.make_anonymous_struct(builder, [address, length])


@lower_setattr_generic(RecordType)
def _set_field(context: Any, builder: Any, signature: Any, values: list[Any], name: str) -> None:
    record, given = signature.args
    address = _field_address(builder, record, values[0], name)
    emit_store(context, builder, address, _attribute_type(record, name), values[1], given)


@infer_global(operator.getitem)
class _GetRecord(AbstractTemplate):
    def generic(self, operands: tuple, _: dict) -> Any:
        record = operands[0]
        return record(record, types.intp) if isinstance(record, RecordType) else None


@lower_builtin(operator.getitem, RecordType, types.Integer)
def _get_record(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    address, sizes = _unpack(builder, signature.return_type, values[0])
    size = _evaluate(builder, signature.return_type.bytes_before(), sizes)
    return builder.insert_value(values[0], builder.gep(address, [builder.mul(size, values[1])]), 0)


def _flat(record: RecordType, block: BlockType) -> tuple:
    def lower(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        address, sizes = _unpack(builder, record, values[0])
        size = _evaluate(builder, record.bytes_before(), sizes)
        count = builder.udiv(size, size.type(bytes_of(LanesType(record.precision))))
        flat = cgutils.make_anonymous_struct(builder, [address, cgutils.intp_t(LANES)])
        return cgutils.make_anonymous_struct(builder, [flat, count])

    return types.Tuple([block, types.intp])(record), lower


@intrinsic
def as_lanes(_: Any, record: Any) -> Any:
    """All of a record as one vector of real lanes, and its length."""
    return _flat(record, BlockType(LanesType(record.precision), 1))


@intrinsic
def as_numbers(_: Any, record: Any) -> Any:
    """All of a record as a matrix of numbers with a column for each lane, and its number of rows."""
    return _flat(record, BlockType(record.precision, 2))


@intrinsic
def with_users(_: Any, record: Any, num_users: Any) -> Any:
    """The same memory laid out for fewer users and as many eavesdroppers. Its contents mean nothing yet."""

    def lower(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        address, sizes = _unpack(builder, record, values[0])
        receivers = builder.add(builder.sub(sizes[RECEIVERS], sizes[USERS]), values[1])
        return cgutils.make_anonymous_struct(builder, [address, values[1], receivers, sizes[WIDTH]])

    return record(record, types.intp), lower


def placed_in(layout: type[Record]) -> Any:
    """A kernel function `(memory, sizes)` that lays a record over an array."""

    @intrinsic
    def place(_: Any, memory: Any, sizes: Any) -> Any:
        def lower(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
            data = context.make_array(memory)(context, builder, values[0]).data
            start = builder.add(builder.ptrtoint(data, cgutils.intp_t), cgutils.intp_t(CACHE_LINE - 1))
            aligned = builder.inttoptr(builder.and_(start, cgutils.intp_t(-CACHE_LINE)), cgutils.voidptr_t)
            return cgutils.make_anonymous_struct(
                builder, [aligned, *cgutils.unpack_tuple(builder, values[1])]
            )

        return RecordType(layout, memory.dtype)(memory, types.UniTuple(types.intp, len(layout.sizes))), lower

    return place


def length_of(layout: type[Record], precision: np.dtype, sizes: tuple[int, ...]) -> int:
    """How many numbers an array needs to hold the record, wherever it starts."""
    values = dict(zip(layout.sizes, sizes, strict=True))
    polynomial = RecordType(layout, getattr(types, precision.name)).bytes_before()
    size = sum(factor * prod(values[name] for name in term) for term, factor in polynomial.items())
    return (size + CACHE_LINE) // precision.itemsize


@inlined
def choose(mask: Mask, source: Record, target: Record) -> None:
    """Copy the lanes of `mask` from one record to another of its kind."""
    (new, length), (old, _) = as_lanes(source), as_lanes(target)
    for i in range(length):
        old[i] = where(mask, new[i], old[i])


@inlined
def copy_lane(source: Record, source_lane: int, target: Record, target_lane: int) -> None:
    (new, length), (old, _) = as_numbers(source), as_numbers(target)
    for i in range(length):
        old[i, target_lane] = new[i, source_lane]
