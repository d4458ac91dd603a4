"""The matrix product under all the direct solvers, on raw addresses.

Their blocks are mostly too small to repay a call to BLAS, and are cut from a band at odd strides. Tiles held
in vector registers run near the processor's peak on them, on one thread.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from orbitq.arrays import Floats
from orbitq.kernels import bare_kernel, inline, stands_in_for
from orbitq.kernels.copies import owner_of

_LANES = 8 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 4
PAD = 8  # every width is a multiple of this


def _tile(rows: int, vectors: int) -> Any:
    """C += A B for `rows` rows of C and `vectors` vectors of columns. C is stored only at the end."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        count, c, c_row, a, a_row, a_step, b, b_row = arguments
        number, vector = ir.DoubleType(), ir.VectorType(ir.DoubleType(), _LANES)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{_LANES}f64"
        )

        def at(base: Any, kind: Any, *offsets: tuple[Any, Any]) -> Any:
            place = builder.inttoptr(base, number.as_pointer())
            for index, stride in offsets:
                index, stride = (count.type(x) if isinstance(x, int) else x for x in (index, stride))
                place = builder.gep(place, [builder.mul(index, stride)])
            return builder.bitcast(place, kind.as_pointer())

        cells = [(i, j) for i in range(rows) for j in range(vectors)]
        homes = {(i, j): at(c, vector, (i, c_row), (j, _LANES)) for i, j in cells}
        sums = {
            cell: cgutils.alloca_once_value(builder, builder.load(homes[cell], align=8)) for cell in cells
        }
        with cgutils.for_range(builder, count) as loop:
            row = [
                builder.load(at(b, vector, (loop.index, b_row), (j, _LANES)), align=8) for j in range(vectors)
            ]
            for i in range(rows):
                factor = builder.load(at(a, number, (i, a_row), (loop.index, a_step)))
                one = builder.insert_element(vector(ir.Undefined), factor, ir.IntType(32)(0))
                spread = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), _LANES)([0] * _LANES))
                for j in range(vectors):
                    builder.store(builder.call(fused, [spread, row[j], builder.load(sums[i, j])]), sums[i, j])
        for cell in cells:
            builder.store(builder.load(sums[cell]), homes[cell], align=8)

    def typed(
        _: Any, count: Any, c: Any, c_row: Any, a: Any, a_row: Any, a_step: Any, b: Any, b_row: Any
    ) -> Any:
        return types.void(*[types.intp] * 8), emit

    return intrinsic(typed)


_four_by_3, _four_by_2, _four_by_1 = _tile(4, 3), _tile(4, 2), _tile(4, 1)
_one_by_3, _one_by_2, _one_by_1 = _tile(1, 3), _tile(1, 2), _tile(1, 1)


@bare_kernel
def multiply_add(
    rows: int, count: int, width: int, c: int, c_row: int, a: int, a_row: int, a_step: int, b: int, b_row: int
) -> None:
    """C[i, :width] += sum over k < count of A[i, k] B[k, :width], for i < rows.

    `c`, `a` and `b` are addresses, and the strides count numbers. A may be C itself if `width` is `PAD`.
    """
    done = 0
    while done < width:
        left = (width - done) // _LANES
        vectors = 2 if left == 4 else min(left, 3)
        row = 0
        while row < rows:
            to, factors, source = c + 8 * (row * c_row + done), a + 8 * row * a_row, b + 8 * done
            if row + 4 <= rows:
                if vectors == 3:
                    _four_by_3(count, to, c_row, factors, a_row, a_step, source, b_row)
                elif vectors == 2:
                    _four_by_2(count, to, c_row, factors, a_row, a_step, source, b_row)
                else:
                    _four_by_1(count, to, c_row, factors, a_row, a_step, source, b_row)
                row += 4
            else:
                if vectors == 3:
                    _one_by_3(count, to, c_row, factors, a_row, a_step, source, b_row)
                elif vectors == 2:
                    _one_by_2(count, to, c_row, factors, a_row, a_step, source, b_row)
                else:
                    _one_by_1(count, to, c_row, factors, a_row, a_step, source, b_row)
                row += 1
        done += vectors * _LANES


@inline
def address(array: Any, offset: int) -> int:
    return types.intp(array.ctypes.data) + 8 * offset


@stands_in_for(address)
class _Place:
    """An address in uncompiled code. It knows its array, so that NumPy can check the bounds."""

    def __init__(self, array: Floats, offset: int) -> None:
        self._owner = owner_of(array)
        self._byte = 8 * int(offset)
        if array is not self._owner:
            self._byte += array.ctypes.data - self._owner.ctypes.data

    def __add__(self, distance: int) -> "_Place":
        return _Place(self._owner, (self._byte + distance) // 8)

    def matrix(self, rows: int, columns: int, row: int, step: int) -> Floats:
        return np.ndarray((rows, columns), float, self._owner, self._byte, (8 * row, 8 * step))


@stands_in_for(multiply_add)
def _multiply_add_in_numpy(
    rows: int, count: int, width: int, c: Any, c_row: int, a: Any, a_row: int, a_step: int, b: Any, b_row: int
) -> None:
    if min(rows, count, width) > 0:
        sums = c.matrix(rows, width, c_row, 1)
        sums += a.matrix(rows, count, a_row, a_step) @ b.matrix(count, width, b_row, 1)


@inline
def padded(width: int) -> int:
    return (width + PAD - 1) // PAD * PAD


@inline
def clear(array: Floats, start: int, end: int) -> None:
    for i in range(np.uint64(start), np.uint64(end)):
        array[i] = 0.0


@stands_in_for(clear)
def _clear_in_numpy(array: Floats, start: int, end: int) -> None:
    if end > max(start, len(array)):
        raise IndexError(f"{end} is past the end of the array")
    array[start:end] = 0.0


def aligned(count: int) -> Floats:
    """An empty array that starts on a cache line, if it is long enough for that to matter."""
    spare = np.empty(count + PAD)
    return spare[-spare.ctypes.data % 64 // 8 :] if count > 1000 else spare
