"""Loops over the used part of a buffer, whose cost follows the part used and not the buffer's size."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

_CHUNK = 64


@custom_vmap
def largest_in_batch(count: Array) -> Array:
    """`count`, or under `vmap` its largest value, unbatched.

    A loop whose length differs across a batch must copy all that it carries at every step.
    """
    return count


@largest_in_batch.def_vmap
def _reduce_batch(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return largest_in_batch(jnp.max(count)), False


def repeat(count: Array, step: Callable[[Array, Any], Any], carry: Any, *, reverse: bool = False) -> Any:
    """`step(k, carry)` for each `k` below `count`; under `vmap`, below the largest count of the batch."""
    count = largest_in_batch(count)
    return lax.fori_loop(jnp.zeros_like(count), count, lambda k, c: step(count - 1 - k if reverse else k, c), carry)


def map_first(count: Array, size: int, f: Callable[[Array], Any]) -> Any:
    """`f(k)` stacked over `range(size)`, computed only up to about `count`. Differentiable in every mode."""
    indices = jnp.arange(math.ceil(size / _CHUNK) * _CHUNK, dtype=jnp.int32).reshape(-1, _CHUNK)
    count = largest_in_batch(count)
    compute = jax.jit(jax.vmap(f))
    blank = jax.eval_shape(compute, indices[0])

    # Checkpointed, or reverse mode would store intermediates for the skipped chunks too.
    @jax.checkpoint
    def chunk(ks: Array) -> Any:
        return lax.cond(ks[0] < count, compute, lambda _: jax.tree.map(jnp.zeros_like, blank), ks)

    return jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:])[:size], lax.map(chunk, indices))


def member_by_member(search: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, run a batch of searches in turn, so that none waits for the slowest. Not differentiable."""
    return sequential_vmap(search) if jax.default_backend() == "cpu" else search
