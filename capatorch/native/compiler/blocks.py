"""Vectors and matrices of lanes, or of numbers, as a Numba type.

They index as arrays do, and `matrix[i]` is a row. A block is only an address and the length of a row, so
passing one costs nothing, and no index is checked.
"""

import operator
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from capatorch.native.compiler.lanes import LANES, REGISTER_BYTES, LanesType, intrinsic, join, split

# For annotations.
Block: TypeAlias = Any


class BlockType(types.Type):
    def __init__(self, element: types.Type, ndim: int, is_transposed: bool = False) -> None:
        self.element, self.ndim, self.is_transposed = element, ndim, is_transposed
        super().__init__(f"Block({element}, {ndim}, {is_transposed})")


@register_model(BlockType)
class _BlockModel(models.PrimitiveModel):
    """The address, and the length of a row."""

    def __init__(self, manager: Any, block: BlockType) -> None:
        super().__init__(manager, block, ir.LiteralStructType([cgutils.voidptr_t, cgutils.intp_t]))


def bytes_of(lanes: LanesType) -> int:
    return LANES * lanes.scalar.bitwidth // 8


def emit_load(context: Any, builder: Any, address: Any, element: types.Type) -> Any:
    if not isinstance(element, LanesType):
        return builder.load(builder.bitcast(address, context.get_value_type(element).as_pointer()))
    pointers = _vector_pointers(context, builder, address, element)
    return join(builder, [builder.load(pointer, align=REGISTER_BYTES) for pointer in pointers], element)


def emit_store(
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


def _index_type(index: types.Type) -> types.Type:
    return types.UniTuple(types.intp, 2) if isinstance(index, types.BaseTuple) else types.intp


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, operands: tuple, _: dict) -> Any:
        container, index = operands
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
    size = bytes_of(block.element) if isinstance(block.element, LanesType) else block.element.bitwidth // 8
    return builder.gep(address, [builder.mul(place, cgutils.intp_t(size))])


@lower_builtin(operator.getitem, BlockType, types.Any)
def _get_item(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    address = _item_address(builder, signature, values)
    if isinstance(signature.return_type, BlockType):
        return builder.insert_value(values[0], address, 0)
    return emit_load(context, builder, address, signature.return_type)


@lower_builtin(operator.setitem, BlockType, types.Any, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    block, _, given = signature.args
    emit_store(context, builder, _item_address(builder, signature, values), block.element, values[2], given)
    return context.get_dummy_value()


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
