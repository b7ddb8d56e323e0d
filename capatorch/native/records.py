"""Aligned arrays of lanes, grouped in records that lie in one block of memory.

A subclass of `Record` declares fields. In a kernel, `beams.power[k]` and `problem.gram[i, j]` then read and
write lanes, and a field without a shape is read and written as an attribute. Indices are not checked.
"""

import operator
from collections import Counter
from math import prod
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from capatorch.native.lanes import LANES, REGISTER_BYTES, LanesType, join, split

# For annotations: a vector or matrix of lanes.
Block: TypeAlias = Any

# The sizes that shapes are made of. Every record has them as attributes.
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
    always_double: ClassVar[bool] = False
    _declared: ClassVar[dict[str, Field]] = {}

    def __init_subclass__(cls) -> None:
        cls._declared = cls._declared | {
            name: value for name, value in vars(cls).items() if isinstance(value, Field)
        }


class RecordType(types.Type):
    def __init__(self, layout: type[Record], precision: types.Float) -> None:
        self.layout, self.precision = layout, precision
        super().__init__(f"{layout.__module__}.{layout.__name__}({precision})")

    def bytes_before(self, end: str | None = None) -> Polynomial:
        """The offset of the field `end`, or the size of the whole."""
        total: Polynomial = Counter()
        for name, field in self.layout._declared.items():
            if name == end:
                break
            element = field.element(self.precision)
            each = element.bytes_before() if isinstance(element, RecordType) else {(): _bytes(element)}
            sizes = [size for size in field.shape if isinstance(size, str)]
            count = prod(size for size in field.shape if isinstance(size, int))
            total.update({tuple(sorted([*term, *sizes])): factor * count for term, factor in each.items()})
        return total


class BlockType(types.Type):
    def __init__(self, element: types.Type, ndim: int, is_transposed: bool = False) -> None:
        self.element, self.ndim, self.is_transposed = element, ndim, is_transposed
        super().__init__(f"Block({element}, {ndim}, {is_transposed})")


def _bytes(lanes: LanesType) -> int:
    return LANES * lanes.scalar.bitwidth // 8


@register_model(RecordType)
class _RecordModel(models.PrimitiveModel):
    """The address, and the sizes."""

    def __init__(self, manager: Any, record: RecordType) -> None:
        super().__init__(manager, record, ir.LiteralStructType([cgutils.voidptr_t, *[cgutils.intp_t] * 3]))


@register_model(BlockType)
class _BlockModel(models.PrimitiveModel):
    """The address, and the length of a row."""

    def __init__(self, manager: Any, block: BlockType) -> None:
        super().__init__(manager, block, ir.LiteralStructType([cgutils.voidptr_t, cgutils.intp_t]))


def _unpack(builder: Any, record: Any) -> tuple[Any, dict[str, Any]]:
    address, *sizes = cgutils.unpack_tuple(builder, record, 4)
    return address, dict(zip(SIZES, sizes, strict=True))


def _evaluate(builder: Any, polynomial: Polynomial, sizes: dict[str, Any]) -> Any:
    total = cgutils.intp_t(0)
    for term, factor in polynomial.items():
        product = cgutils.intp_t(factor)
        for size in term:
            product = builder.mul(product, sizes[size])
        total = builder.add(total, product)
    return total


def _field_address(builder: Any, record: RecordType, value: Any, name: str) -> Any:
    address, sizes = _unpack(builder, value)
    return builder.gep(address, [_evaluate(builder, record.bytes_before(name), sizes)])


def _load(context: Any, builder: Any, address: Any, element: types.Type) -> Any:
    if not isinstance(element, LanesType):
        return builder.load(builder.bitcast(address, context.get_value_type(element).as_pointer()))
    pointers = _vector_pointers(context, builder, address, element)
    return join(builder, [builder.load(pointer, align=REGISTER_BYTES) for pointer in pointers], element)


def _store(
    context: Any, builder: Any, address: Any, element: types.Type, value: Any, given: types.Type
) -> None:
    if not isinstance(element, LanesType):
        number = context.cast(builder, value, given, element)
        builder.store(number, builder.bitcast(address, number.type.as_pointer()))
        return
    parts = split(context, builder, value, given, element)
    pointers = _vector_pointers(context, builder, address, element)
    for part, pointer in zip([*parts, parts[0].type(None)], pointers, strict=False):
        builder.store(part, pointer, align=REGISTER_BYTES)


def _vector_pointers(context: Any, builder: Any, address: Any, lanes: LanesType) -> list[Any]:
    # The loops around these are short and vectorised already. This stops LLVM from unrolling them.
    builder.function.attributes.add("optsize")
    first = builder.bitcast(address, context.get_value_type(lanes.real()).as_pointer())
    return [first, builder.gep(first, [cgutils.intp_t(1)])] if lanes.is_complex else [first]


def _attribute_type(record: RecordType, name: str) -> types.Type | None:
    if name not in record.layout._declared:
        return types.intp if name in SIZES else None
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
    if name in SIZES:
        return builder.extract_value(value, 1 + SIZES.index(name))
    result, address = _attribute_type(record, name), _field_address(builder, record, value, name)
    if isinstance(result, RecordType):
        return builder.insert_value(value, address, 0)
    if isinstance(result, LanesType):
        return _load(context, builder, address, result)
    last = record.layout._declared[name].shape[-1]
    length = (
        cgutils.intp_t(last) if isinstance(last, int) else builder.extract_value(value, 1 + SIZES.index(last))
    )
    return cgutils.make_anonymous_struct(builder, [address, length])


@lower_setattr_generic(RecordType)
def _set_field(context: Any, builder: Any, signature: Any, values: list[Any], name: str) -> None:
    record, given = signature.args
    address = _field_address(builder, record, values[0], name)
    _store(context, builder, address, _attribute_type(record, name), values[1], given)


def _index_type(index: types.Type) -> types.Type:
    return types.UniTuple(types.intp, 2) if isinstance(index, types.BaseTuple) else types.intp


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, operands: tuple, _: dict) -> Any:
        container, index = operands
        if isinstance(container, RecordType):
            return container(container, types.intp)
        if not isinstance(container, BlockType):
            return None
        is_row = container.ndim == 2 and not isinstance(index, types.BaseTuple)
        return (BlockType(container.element, 1) if is_row else container.element)(
            container, _index_type(index)
        )


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, operands: tuple, _: dict) -> Any:
        block, index, value = operands
        if not isinstance(block, BlockType):
            return None
        return types.none(block, _index_type(index), types.unliteral(value))


def _item_address(builder: Any, signature: Any, values: list[Any]) -> Any:
    block, index = signature.args[:2]
    address, length = cgutils.unpack_tuple(builder, values[0], 2)
    place = values[1]
    if block.ndim == 2:
        is_pair = isinstance(index, types.BaseTuple)
        row, column = cgutils.unpack_tuple(builder, place, 2) if is_pair else (place, cgutils.intp_t(0))
        row, column = (column, row) if block.is_transposed else (row, column)
        place = builder.add(builder.mul(row, length), column)
    size = _bytes(block.element) if isinstance(block.element, LanesType) else block.element.bitwidth // 8
    return builder.gep(address, [builder.mul(place, cgutils.intp_t(size))])


@lower_builtin(operator.getitem, BlockType, types.Any)
def _get_item(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    address = _item_address(builder, signature, values)
    if isinstance(signature.return_type, BlockType):
        return builder.insert_value(values[0], address, 0)
    return _load(context, builder, address, signature.return_type)


@lower_builtin(operator.setitem, BlockType, types.Any, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    block, _, given = signature.args
    _store(context, builder, _item_address(builder, signature, values), block.element, values[2], given)
    return context.get_dummy_value()


@lower_builtin(operator.getitem, RecordType, types.Integer)
def _get_record(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    address, sizes = _unpack(builder, values[0])
    size = _evaluate(builder, signature.return_type.bytes_before(), sizes)
    return builder.insert_value(values[0], builder.gep(address, [builder.mul(size, values[1])]), 0)


def _flat(record: RecordType, block: BlockType) -> tuple:
    def lower(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        address, sizes = _unpack(builder, values[0])
        size = _evaluate(builder, record.bytes_before(), sizes)
        count = builder.udiv(size, size.type(_bytes(LanesType(record.precision))))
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
def numbers(_: Any, block: Any) -> Any:
    """A vector of lanes as a matrix of real numbers: a column for each lane, and two rows if complex."""

    def lower(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        return builder.insert_value(values[0], cgutils.intp_t(LANES), 1)

    return BlockType(block.element.precision, 2)(block), lower


@intrinsic
def transposed(_: Any, matrix: Any) -> Any:
    """A view that takes pairs of indices, and has no rows."""
    return BlockType(matrix.element, 2, True)(matrix), lambda context, builder, _, values: values[0]


@intrinsic
def every_row(_: Any, vector: Any) -> Any:
    """A matrix whose every row is `vector`."""

    def lower(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        return builder.insert_value(values[0], cgutils.intp_t(0), 1)

    return BlockType(vector.element, 2)(vector), lower


@intrinsic
def singles_at(_: Any, address: Any, row_length: Any) -> Any:
    """The single-precision numbers of a contiguous tensor, given by its `data_ptr()`, as a matrix."""

    def lower(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        return cgutils.make_anonymous_struct(
            builder, [builder.inttoptr(values[0], cgutils.voidptr_t), values[1]]
        )

    return BlockType(types.float32, 2)(types.intp, types.intp), lower


@intrinsic
def with_users(_: Any, record: Any, num_users: Any) -> Any:
    """The same memory laid out for fewer users and as many eavesdroppers. Its contents mean nothing yet."""

    def lower(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        address, sizes = _unpack(builder, values[0])
        receivers = builder.add(builder.sub(sizes[RECEIVERS], sizes[USERS]), values[1])
        return cgutils.make_anonymous_struct(builder, [address, values[1], receivers, sizes[WIDTH]])

    return record(record, types.intp), lower


def placed_in(layout: type[Record]) -> Any:
    """A kernel function `(memory, (users, receivers, width))` that lays a record over an array."""

    @intrinsic
    def place(_: Any, memory: Any, sizes: Any) -> Any:
        def lower(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
            data = context.make_array(memory)(context, builder, values[0]).data
            start = builder.add(builder.ptrtoint(data, cgutils.intp_t), cgutils.intp_t(CACHE_LINE - 1))
            aligned = builder.inttoptr(builder.and_(start, cgutils.intp_t(-CACHE_LINE)), cgutils.voidptr_t)
            return cgutils.make_anonymous_struct(
                builder, [aligned, *cgutils.unpack_tuple(builder, values[1])]
            )

        return RecordType(layout, memory.dtype)(memory, types.UniTuple(types.intp, 3)), lower

    return place


def length_of(layout: type[Record], precision: np.dtype, sizes: tuple[int, int, int]) -> int:
    """How many numbers an array needs to hold the record, wherever it starts."""
    values = dict(zip(SIZES, sizes, strict=True))
    polynomial = RecordType(layout, getattr(types, precision.name)).bytes_before()
    size = sum(factor * prod(values[name] for name in term) for term, factor in polynomial.items())
    return (size + CACHE_LINE) // precision.itemsize


def _addresses(context: Any, builder: Any, signature: Any, values: list[Any]) -> list[Any]:
    """For each lane, the address of array[min(first + lane, len(array) − 1), *index]."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    along_batch, *strides = cgutils.unpack_tuple(builder, array.strides)
    start = builder.bitcast(array.data, cgutils.voidptr_t)
    for index, stride in zip(cgutils.unpack_tuple(builder, values[2], len(strides)), strides, strict=True):
        start = builder.gep(start, [builder.mul(index, stride)])
    last = builder.sub(builder.extract_value(array.shape, 0), cgutils.intp_t(1))
    samples = [builder.add(values[1], cgutils.intp_t(lane)) for lane in range(LANES)]
    samples = [builder.select(builder.icmp_signed("<", sample, last), sample, last) for sample in samples]
    number = context.get_value_type(LanesType(signature.args[0].dtype).precision).as_pointer()
    return [
        builder.bitcast(builder.gep(start, [builder.mul(sample, along_batch)]), number) for sample in samples
    ]


def _trailing(array: types.Array) -> types.Type:
    return types.UniTuple(types.intp, array.ndim - 1) if array.ndim > 1 else types.Tuple(())


@intrinsic
def gather(_: Any, array: Any, first: Any, index: Any) -> Any:
    """`array[first : first + LANES, *index]` of a NumPy array. Lanes past its end repeat its last sample."""
    lanes = LanesType(array.dtype)

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        parts = [context.get_constant_null(lanes.real())] * (1 + lanes.is_complex)
        for lane, address in enumerate(_addresses(context, builder, signature, values)):
            for part, vector in enumerate(parts):
                number = builder.load(builder.gep(address, [cgutils.intp_t(part)]))
                parts[part] = builder.insert_element(vector, number, cgutils.int32_t(lane))
        return join(builder, parts, lanes)

    return lanes(array, types.intp, _trailing(array)), lower


@intrinsic
def scatter(_: Any, array: Any, first: Any, index: Any, value: Any) -> Any:
    """The way back. Lanes past the end write over the last sample, so they must hold the same."""
    scalar = LanesType(array.dtype).precision

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        parts = split(context, builder, values[3], value, value)
        for lane, address in enumerate(_addresses(context, builder, signature, values)):
            for part, vector in enumerate(parts):
                number = builder.extract_element(vector, cgutils.int32_t(lane))
                number = context.cast(builder, number, value.precision, scalar)
                builder.store(number, builder.gep(address, [cgutils.intp_t(part)]))
        return context.get_dummy_value()

    return types.none(array, types.intp, _trailing(array), value), lower
