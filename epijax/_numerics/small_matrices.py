"""Linear algebra for the blocks that sit inside compiled loops.

On a CPU a call to LAPACK costs more than a 6 by 6 solve, and stops XLA from compiling the loop as one
function. Elimination in the natural order also keeps exact zeros exact, so rounding cannot seed an epidemic.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_BLOCK = 16


def solve(matrix: Array, right: Array) -> Array:
    """`matrix⁻¹ right` by Gauss-Jordan elimination, for a matrix whose leading minors are not near zero."""
    return solve_with_sign(matrix, right)[0]


def solve_with_sign(matrix: Array, right: Array) -> tuple[Array, Array]:
    """The solution, and whether the determinant is negative."""
    size = len(matrix)
    if size == 1:
        return right / matrix[0, 0], matrix[0, 0] < 0
    if size > 2 * _BLOCK:
        solution, negative = _solve_by_blocks(matrix, right.reshape(size, -1))
        return solution.reshape(right.shape), negative

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, negative = carry
        column = lax.dynamic_index_in_dim(rows, k, axis=1, allow_negative_indices=False)
        pivot = row(column, k)[0]
        pivot_row = row(rows, k) * (1 / pivot)
        return jnp.where(jnp.arange(size)[:, None] == k, pivot_row, rows - column * pivot_row), negative ^ (
            pivot < 0
        )

    rows, negative = lax.fori_loop(
        0, size, eliminate, (jnp.column_stack([matrix, right]), jnp.asarray(False))
    )
    return rows[:, size:].reshape(right.shape), negative


def _solve_by_blocks(matrix: Array, right: Array) -> tuple[Array, Array]:
    size, padding = len(matrix), -len(matrix) % _BLOCK
    square = jnp.pad(matrix, (0, padding)) + jnp.diag(jnp.arange(size + padding) >= size)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (rows, negative), first = carry, k * _BLOCK
        columns = lax.dynamic_slice_in_dim(rows, first, _BLOCK, axis=1)
        inverse, flips = solve_with_sign(lax.dynamic_slice_in_dim(columns, first, _BLOCK), jnp.eye(_BLOCK))
        pivot_rows = inverse @ lax.dynamic_slice_in_dim(rows, first, _BLOCK)
        return lax.dynamic_update_slice_in_dim(
            rows - columns @ pivot_rows, pivot_rows, first, axis=0
        ), negative ^ flips

    rows = jnp.hstack([square, jnp.pad(right, ((0, padding), (0, 0)))])
    rows, negative = lax.fori_loop(0, len(square) // _BLOCK, eliminate, (rows, jnp.asarray(False)))
    return rows[:size, len(square) :], negative


def product(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """`left @ right`, for a matrix times a matrix or a vector."""
    if max(left.shape) > _BLOCK:
        return jnp.matmul(left, right)
    return jnp.sum(left * right, axis=1) if right.ndim == 1 else jnp.sum(left[:, :, None] * right, axis=1)


def row(rows: Array | np.ndarray, k: Array | int) -> Array:
    """`rows[k]` for `k ≥ 0`, clamped to the last row."""
    return lax.dynamic_index_in_dim(rows, k, keepdims=False, allow_negative_indices=False)


def with_row(rows: Array, k: Array | int, new: Array) -> Array:
    """`rows.at[k].set(new)` without the scatter, which XLA will not compile into a loop."""
    return lax.dynamic_update_index_in_dim(rows, new, k, axis=0, allow_negative_indices=False)
