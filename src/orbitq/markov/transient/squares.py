"""The product of two rows with a small square, in vector registers.

It takes less time than a call of `multiply_add` takes to begin, so it is compiled into its caller.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from orbitq.arrays import Floats
from orbitq.markov.linalg.products import PAD


def add_product(sums: Floats, start: Floats, rows: Floats, square: Floats, scale: float) -> None:
    """`square` is `PAD` by `PAD`, and the other arrays are 2 by `PAD`. All must be contiguous."""
    sums[:] = start + scale * (rows @ square)


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    sums, start, rows, square = (
        context.make_array(kind)(context, builder, array).data
        for kind, array in zip(signature.args[:4], arguments[:4], strict=True)
    )
    vector, index = ir.VectorType(ir.DoubleType(), PAD), ir.IntType(32)
    fused = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{PAD}f64"
    )

    def row_of(data: Any, row: int) -> Any:
        return builder.bitcast(builder.gep(data, [index(row * PAD)]), vector.as_pointer())

    def spread(number: Any) -> Any:
        one = builder.insert_element(vector(ir.Undefined), number, index(0))
        return builder.shuffle_vector(one, one, ir.VectorType(index, PAD)([0] * PAD))

    products = [vector([0.0] * PAD)] * 2
    for k in range(PAD):
        entries = builder.load(row_of(square, k), align=8)
        for row in range(2):
            factor = builder.load(builder.gep(rows, [index(row * PAD + k)]))
            products[row] = builder.call(fused, [spread(factor), entries, products[row]])
    for row, product in enumerate(products):
        before = builder.load(row_of(start, row), align=8)
        builder.store(
            builder.call(fused, [spread(arguments[4]), product, before]), row_of(sums, row), align=8
        )


@intrinsic
def _in_registers(_: Any, sums: Any, start: Any, rows: Any, square: Any, scale: Any) -> Any:
    return types.void(sums, start, rows, square, types.float64), _emit


@overload(add_product, inline="always", strict=False)
def _compiled(*_: Any) -> Any:
    return lambda sums, start, rows, square, scale: _in_registers(sums, start, rows, square, scale)
