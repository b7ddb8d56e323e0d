"""Between NumPy arrays with a batch axis and lanes."""

from typing import Any

from numba import types
from numba.core import cgutils

from capatorch.native.compiler.lanes import LANES, LanesType, intrinsic, join, split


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
