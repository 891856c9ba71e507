"""The regularised incomplete gamma and beta functions, with derivatives of every order in every argument.

JAX's own `betainc` has no derivative in its shape parameters, and its `gammainc` no second one. These sum
the series and continued fractions of DLMF 8.7.1, 8.9.2 and 8.17.22 from the far end. The depth is set by
the shapes, not by watching the value settle: at a whole-number shape the value is exact after a few terms,
while its derivative is not.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

LARGEST_SHAPE = 1e6

Tails = tuple[Array, Array]


def gamma_tails(a: Array, x: Array) -> Tails:
    """`P(a, x)` and `1 - P(a, x)` for `x > 0`, each accurate where it is small."""
    return _gamma_tails(*jnp.broadcast_arrays(a, x))


def beta_tails(a: Array, b: Array, x: Array) -> Tails:
    """`I_x(a, b)` and `1 - I_x(a, b)` for `0 < x < 1`, each accurate where it is small."""
    return _beta_tails(*jnp.broadcast_arrays(a, b, x))


def log_beta(a: Array, b: Array) -> Array:
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def _differentiated_forwards(f: Callable[..., Tails]) -> Callable[..., Tails]:
    """The elementwise `f`, whose loop allows only forward mode, made differentiable in every mode."""
    wrapped = jax.custom_jvp(f)

    def partial(index: int, *args: Array) -> Tails:
        along = lambda moved: f(*args[:index], moved, *args[index + 1 :])
        return jax.jvp(along, (args[index],), (jnp.ones_like(args[index]),))[1]

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def chain_rule(args: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Tails, Tails]:
        change = sum(
            _differentiated_forwards(functools.partial(partial, index))(*args)[0] * tangent
            for index, tangent in enumerate(tangents)
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        )
        return wrapped(*args), (jnp.asarray(change), -jnp.asarray(change))

    return wrapped


def _from_far_end(step: Callable[[Array, Any], Any], last: Any, shape: Array, per_root: float) -> Any:
    """Apply `step(n, ...)` for n = depth, ..., 1, where the depth grows as the root of `shape`."""
    largest = jnp.max(jnp.where(abs(shape) <= 3 * LARGEST_SHAPE, abs(shape), 0.0), initial=0.0)
    depth = (40 + per_root * jnp.sqrt(lax.stop_gradient(largest))).astype(int)
    return lax.fori_loop(0, depth, lambda k, rest: step((depth - k).astype(shape.dtype), rest), last)


def _both_tails(tail: Array, is_lower: Array) -> Tails:
    return jnp.where(is_lower, tail, 1 - tail), jnp.where(is_lower, 1 - tail, tail)


@_differentiated_forwards
def _gamma_tails(a: Array, x: Array) -> Tails:
    is_lower = x < a + 4

    def step(n: Array, rest: Array) -> Array:
        return jnp.where(is_lower, 1 + x / (a + n) * rest, x + 2 * n - 1 - a - n * (n - a) / rest)

    folded = _from_far_end(step, jnp.where(is_lower, 1.0, x), a, per_root=10)
    front = jnp.exp(a * jnp.log(x) - x - gammaln(a))
    return _both_tails(front * jnp.where(is_lower, folded / a, 1 / folded), is_lower)


@_differentiated_forwards
def _beta_tails(a: Array, b: Array, x: Array) -> Tails:
    front = jnp.exp(a * jnp.log(x) + b * jnp.log1p(-x) - log_beta(a, b))
    is_lower = x < (a + 1) / (a + b + 2)
    a, b, x = jnp.where(is_lower, a, b), jnp.where(is_lower, b, a), jnp.where(is_lower, x, 1 - x)

    def step(n: Array, rest: Array) -> Array:
        even = n * (b - n) * x / ((a + 2 * n - 1) * (a + 2 * n))
        odd = -(a + n - 1) * (a + b + n - 1) * x / ((a + 2 * n - 2) * (a + 2 * n - 1))
        return 1 + odd / (1 + even / rest)

    return _both_tails(front / (a * _from_far_end(step, jnp.ones_like(x), a + b, per_root=2)), is_lower)
