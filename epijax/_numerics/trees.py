"""Choosing between pytrees, and reading and writing their rows, inside compiled loops."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), chosen, otherwise)


def row(tree: Any, k: Array | int) -> Any:
    """`rows[k]` of each leaf, for `k ≥ 0`, clamped to the last row."""
    get = lambda rows: lax.dynamic_index_in_dim(rows, k, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(get, tree)


def with_row(tree: Any, k: Array | int, new: Any) -> Any:
    """`rows.at[k].set(new)` of each leaf, without the scatter, which XLA will not compile into a loop."""
    put = lambda rows, one: lax.dynamic_update_index_in_dim(rows, one, k, 0, allow_negative_indices=False)
    return jax.tree.map(put, tree, new)
