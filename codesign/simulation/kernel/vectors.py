"""`VECTOR_WIDTH` floats at a time, held in a register. LLVM maps them to any processor.

On rows as short as ours, the checks that LLVM's own vectoriser adds take longer than the loop.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from .records import VECTOR_WIDTH

_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), VECTOR_WIDTH)
_FLOAT_BYTES = 8


class _Vector(types.Type):  # type: ignore[misc]
    pass


_VECTOR = _Vector("vector")
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _LLVM_VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(row.data, [arguments[1]]), _LLVM_VECTOR.as_pointer())


@intrinsic
def zeros(typing_context: Any) -> Any:
    return _VECTOR(), lambda *_: ir.Constant(_LLVM_VECTOR, None)


@intrinsic
def load(typing_context: Any, row: Any, start: Any) -> Any:
    """row[start : start + VECTOR_WIDTH], of a contiguous row that is long enough."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=_FLOAT_BYTES)

    return _VECTOR(row, types.intp), generate


@intrinsic
def store(typing_context: Any, row: Any, start: Any, vector: Any) -> Any:
    """row[start : start + VECTOR_WIDTH] = vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], address, align=_FLOAT_BYTES)

    return types.void(row, types.intp, _VECTOR), generate


@intrinsic
def add_product(typing_context: Any, total: Any, factor: Any, vector: Any) -> Any:
    """total + factor · vector, where the factor is a number or a vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, factors, vector = arguments
        if factor != _VECTOR:
            factors = ir.Constant(_LLVM_VECTOR, None)
            for lane in range(VECTOR_WIDTH):
                factors = builder.insert_element(factors, arguments[1], ir.IntType(32)(lane))
        product = builder.fmul(factors, vector, flags=["contract"])
        return builder.fadd(total, product, flags=["contract"])

    return _VECTOR(_VECTOR, factor if factor == _VECTOR else types.float64, _VECTOR), generate
