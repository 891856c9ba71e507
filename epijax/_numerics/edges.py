"""Cutting an interval at points that may move, meet or leave it."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def clamp(x: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    """`jnp.clip`, except that at a tie it takes the bound's derivative, not the mean of the two."""
    return jnp.where(jnp.less_equal(x, low), low, jnp.where(jnp.greater_equal(x, high), high, x))


def edges_between(low: ArrayLike, high: ArrayLike, cuts: Array) -> Array:
    """`low`, the `cuts` in order, and `high`. A cut outside leaves an empty piece at the nearer end."""
    return jnp.concatenate([jnp.atleast_1d(low), clamp(jnp.sort(cuts), low, high), jnp.atleast_1d(high)])
