"""Linear algebra for the blocks that sit inside compiled loops.

On a CPU a call to LAPACK costs more than a 6 by 6 solve, and stops XLA from compiling the loop as one function.
Elimination in the natural order also keeps exact zeros exact, so rounding cannot seed an epidemic.
"""

import jax.numpy as jnp
from jax import Array, lax

_BLOCK = 16


def solve(matrix: Array, right: Array) -> Array:
    """`matrix⁻¹ right` by Gauss-Jordan elimination, for a matrix whose leading minors are not near zero."""
    size = len(matrix)
    if size == 1:
        return right / matrix[0, 0]
    if size > 2 * _BLOCK:
        return _solve_by_blocks(matrix, right.reshape(size, -1)).reshape(right.shape)

    def eliminate(k: Array, rows: Array) -> Array:
        column = lax.dynamic_index_in_dim(rows, k, axis=1, allow_negative_indices=False)
        pivot_row = row(rows, k) / row(column, k)
        return jnp.where(jnp.arange(size)[:, None] == k, pivot_row, rows - column * pivot_row)

    return lax.fori_loop(0, size, eliminate, jnp.column_stack([matrix, right]))[:, size:].reshape(right.shape)


def _solve_by_blocks(matrix: Array, right: Array) -> Array:
    size, padding = len(matrix), -len(matrix) % _BLOCK
    square = jnp.pad(matrix, (0, padding)) + jnp.diag(jnp.arange(size + padding) >= size)

    def eliminate(k: Array, rows: Array) -> Array:
        columns = lax.dynamic_slice_in_dim(rows, k * _BLOCK, _BLOCK, axis=1)
        inverse = solve(lax.dynamic_slice_in_dim(columns, k * _BLOCK, _BLOCK), jnp.eye(_BLOCK))
        pivot_rows = inverse @ lax.dynamic_slice_in_dim(rows, k * _BLOCK, _BLOCK)
        return lax.dynamic_update_slice_in_dim(rows - columns @ pivot_rows, pivot_rows, k * _BLOCK, axis=0)

    rows = jnp.hstack([square, jnp.pad(right, ((0, padding), (0, 0)))])
    return lax.fori_loop(0, len(square) // _BLOCK, eliminate, rows)[:size, len(square) :]


def product(left: Array, right: Array) -> Array:
    """`left @ right`, for a matrix times a matrix or a vector."""
    if max(left.shape) > _BLOCK:
        return left @ right
    return jnp.sum(left * right, axis=1) if right.ndim == 1 else jnp.sum(left[:, :, None] * right, axis=1)


def row(rows: Array, k: Array) -> Array:
    """`rows[k]` for `k ≥ 0`, clamped to the last row."""
    return lax.dynamic_index_in_dim(rows, k, keepdims=False, allow_negative_indices=False)


def with_row(rows: Array, k: Array, new: Array) -> Array:
    """`rows.at[k].set(new)` without the scatter, which XLA will not compile into a loop."""
    return lax.dynamic_update_index_in_dim(rows, new, k, axis=0, allow_negative_indices=False)
