"""Gauss-Jordan elimination, for the blocks that sit inside compiled loops. It is cubic.

On a CPU a call to LAPACK costs more than a 6 by 6 solve, and stops XLA from compiling the loop as one
function. Elimination in the natural order also keeps exact zeros exact, so rounding cannot seed an epidemic.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from epijax._numerics.control_flow.trees import row

Matrix = Float[Array, "n n"]

_BLOCK = 16  # past this size, a library's matrix product is worth its call
_WRITTEN_OUT = 3  # up to this size, a loop's masks and copies take longer than the arithmetic


def solve(matrix: Matrix, right: Array) -> Array:
    """`matrix⁻¹ right`, for a matrix whose leading minors are not near zero."""
    return product(inverse(matrix), right)


def inverse(matrix: Matrix) -> Matrix:
    return inverse_with_signs(matrix)[0]


def inverse_with_signs(matrix: Matrix) -> tuple[Array, Array]:
    """The inverse by Gauss-Jordan elimination in place, and how many of its pivots are negative."""
    size = len(matrix)
    if size == 1:
        return 1 / matrix, jnp.int32(matrix[0, 0] < 0)
    if size <= _WRITTEN_OUT:
        return _inverse_by_entries(matrix)
    if size > 2 * _BLOCK:
        return _inverse_by_blocks(matrix)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (rows, negative), is_pivot = carry, jnp.arange(size) == k
        column = lax.dynamic_index_in_dim(rows, k, axis=1, allow_negative_indices=False)
        pivot = row(column, k)[0]
        pivot_row = jnp.where(is_pivot, 1.0, row(rows, k)) / pivot
        others = jnp.where(is_pivot, 0.0, rows) - column * pivot_row
        return jnp.where(is_pivot[:, None], pivot_row, others), negative + (pivot < 0)

    return lax.fori_loop(0, size, eliminate, (matrix, jnp.int32(0)))


def pivoted_inverse(matrix: Matrix) -> Matrix:
    """The inverse of a matrix that may have zeros on its diagonal, with scaled partial pivoting."""
    size, places = len(matrix), jnp.arange(len(matrix))
    if size == 1:
        return 1 / matrix

    def eliminate(k: Array, rows: Array) -> Array:
        column_of = lambda rows: lax.dynamic_index_in_dim(rows, k, axis=1, allow_negative_indices=False)
        best = jnp.argmax(jnp.where(places >= k, abs(column_of(rows)[:, 0]), -1.0))
        swapped = jnp.where((places == best)[:, None], row(rows, k), rows)
        pivot_row = row(rows, best) / row(column_of(rows), best)
        return jnp.where((places == k)[:, None], pivot_row, swapped - column_of(swapped) * pivot_row)

    scale = lax.stop_gradient(1 / jnp.max(abs(matrix), axis=1, keepdims=True))
    return lax.fori_loop(0, size, eliminate, scale * jnp.hstack([matrix, jnp.eye(size)]))[:, size:]


@jax.jit
def _inverse_by_entries(matrix: Matrix) -> tuple[Array, Array]:
    rows, negative = list(map(list, matrix)), jnp.int32(0)
    for k in range(len(rows)):
        pivot, rows[k][k] = rows[k][k], 1.0
        rows[k], negative = [entry / pivot for entry in rows[k]], negative + (pivot < 0)
        for other in rows[:k] + rows[k + 1 :]:
            factor, other[k] = other[k], 0.0
            other[:] = [entry - factor * above for entry, above in zip(other, rows[k], strict=True)]
    return jnp.array(rows), negative


def _inverse_by_blocks(matrix: Matrix) -> tuple[Array, Array]:
    size, padding = len(matrix), -len(matrix) % _BLOCK
    square = jnp.pad(matrix, (0, padding)) + jnp.diag(jnp.arange(size + padding) >= size)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (rows, negative), first = carry, k * _BLOCK
        columns = lax.dynamic_slice_in_dim(rows, first, _BLOCK, axis=1)
        block, flips = inverse_with_signs(lax.dynamic_slice_in_dim(columns, first, _BLOCK))
        rows = lax.dynamic_update_slice_in_dim(rows, jnp.zeros_like(columns), first, axis=1)
        pivot_rows = block @ lax.dynamic_slice_in_dim(rows, first, _BLOCK)
        pivot_rows = lax.dynamic_update_slice_in_dim(pivot_rows, block, first, axis=1)
        rows = lax.dynamic_update_slice_in_dim(rows - columns @ pivot_rows, pivot_rows, first, axis=0)
        return rows, negative + flips

    rows, negative = lax.fori_loop(0, len(square) // _BLOCK, eliminate, (square, jnp.int32(0)))
    return rows[:size, :size], negative


def product(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """`left @ right`, for a matrix times a matrix or a vector."""
    if max(left.shape) > _BLOCK:
        return jnp.matmul(left, right)
    return jnp.sum(left * right, axis=1) if right.ndim == 1 else jnp.sum(left[:, :, None] * right, axis=1)
