"""Where a rising function crosses zero, as first-order conditions do: inside, at a bound or at a kink."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from epijax._numerics.roots import bracketed_root, implicit_scalar


class _Probe(NamedTuple):
    x: Array
    is_smooth_root: Array
    settled: Array


def rising_root(
    f: Callable[[Array], Array], low: ArrayLike, high: ArrayLike, guess: Array | None = None
) -> Array:
    """The point of `[low, high]` where `f` turns positive: an end if it has one sign, NaN if `f` is NaN.

    A root has its implicit derivatives even when it lies on an end. A corner moves with its end, and a
    jump across zero does not move. A `guess` good to eight digits saves the search, in a batch too if
    every member's is.
    """
    ends = jnp.asarray(low, dtype=float), jnp.asarray(high, dtype=float)
    least, most = lax.stop_gradient(ends)
    eps = float(jnp.finfo(least.dtype).eps)

    def probe(x: Array) -> _Probe:
        value, slope = lax.stop_gradient(jax.jvp(f, (x,), (jnp.ones_like(x),)))
        is_root = (slope > 0) & (abs(value) <= slope * (eps**0.5 * abs(x) + eps**0.8 * (most - least)))
        is_corner = ((x <= least) & (value >= 0)) | ((x >= most) & (value <= 0))
        polished = jnp.clip(x - value / jnp.where(is_root, slope, jnp.inf), least, most)
        x = jnp.where(is_root, polished, jnp.where(jnp.isnan(value), jnp.nan, x))
        return _Probe(x, is_root, is_root | is_corner | jnp.isnan(value))

    def search(start: Array) -> _Probe:
        x = lax.stop_gradient(bracketed_root(lambda x: lax.stop_gradient(f(x)), start, most).value)
        return probe(jnp.where(f(start) >= 0, start, x))._replace(settled=jnp.asarray(True))

    if guess is None:
        found = search(least)
    else:
        # Under vmap a `cond` would always run its branch, and XLA would lift a search that ignores `last`
        # out of the loop. This runs only if some member needs it.
        found = lax.while_loop(
            lambda last: ~last.settled,
            lambda last: search(jnp.where(last.settled, most, least)),
            probe(jnp.clip(lax.stop_gradient(guess), least, most)),
        )
    x = lax.stop_gradient(found.x)
    corner = jnp.where(x <= least, ends[0], jnp.where(x >= most, ends[1], x))
    return jnp.where(found.is_smooth_root, implicit_scalar(f, x, active=found.is_smooth_root), corner)
