"""Short vectors for kernels, which the processor adds and scales in one go; and prefetching.

numba vectorises only long, plain loops. Ours add a dozen moments to one cell after another, all
over memory. LLVM splits these vectors to fit any processor. Nothing here checks an index.

Lanes have +, - and *, with each other or after a number, and [k].
"""

import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Lanes = Any  # only kernels have them

_INT = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"lanes({count} x {dtype})")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _vector(context: Any, builder: Any, kind: _LanesType, values: list[Any]) -> Any:
    vector = context.get_value_type(kind)(ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INT(lane))
    return vector


def _address(context: Any, builder: Any, kinds: Any, values: Any, to: Any) -> Any:
    """Of array[row, column], as a pointer `to` another type. Further axes count as columns."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    row, column = (context.cast(builder, values[k], kinds[k], types.intp) for k in (1, 2))
    for size in cgutils.unpack_tuple(builder, array.shape)[1:]:
        row = builder.mul(row, size)
    return builder.bitcast(builder.gep(array.data, [builder.add(row, column)]), to.as_pointer())


def _intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """It is called without its first argument."""
    return cast(Callable[..., Any], intrinsic(definition))


def _is_plain(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


@_intrinsic
def lanes(typing: Any, values: Any) -> Any:
    """From a tuple of floats of one type."""
    kind = _LanesType(values.dtype, values.count)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _vector(context, builder, kind, cgutils.unpack_tuple(builder, arguments[0]))

    return kind(values), build


@_intrinsic
def load(typing: Any, array: Any, row: Any, column: Any, count: Any) -> Any:
    """array[row, column : column + count], for a constant count."""
    if not (_is_plain(array) and isinstance(count, types.IntegerLiteral)):
        return None
    kind = _LanesType(array.dtype, count.literal_value)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        to = context.get_value_type(kind)
        return builder.load(_address(context, builder, signature.args, arguments, to), align=1)

    return kind(array, row, column, count), build


@_intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, values: Any) -> Any:
    """array[row, column : column + len(values)] = values."""
    if not (_is_plain(array) and array.mutable and array.dtype == values.dtype):
        return None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature.args, arguments, arguments[3].type)
        builder.store(arguments[3], address, align=1)

    return types.void(array, row, column, values), build


@_intrinsic
def prefetch(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """Begin to bring array[row, column] into the cache. Any index is harmless."""
    if not _is_plain(array):
        return None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature.args, arguments, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])  # to read, to keep, data

    return types.void(array, row, column), build


def _define(operation: Callable[..., Any], instruction: str) -> None:
    def result_of(a: Any, b: Any) -> Any:
        return b if isinstance(b, _LanesType) and (a == b or isinstance(a, types.Float)) else None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (first, kind), (a, b) = signature.args, arguments
        if first != kind:
            number = context.cast(builder, a, first, kind.dtype)
            a = _vector(context, builder, kind, [number] * kind.count)
        return getattr(builder, instruction)(a, b)

    type_callable(operation)(lambda typing: result_of)
    lower_builtin(operation, _LanesType, _LanesType)(build)
    lower_builtin(operation, types.Float, _LanesType)(build)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@type_callable(operator.getitem)
def _type_of_lane(typing: Any) -> Any:
    return lambda values, lane: values.dtype if isinstance(values, _LanesType) else None


@lower_builtin(operator.getitem, _LanesType, types.Integer)
def _lane(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_element(*arguments)
