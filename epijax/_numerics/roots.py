"""The root of a scalar function inside a bracket, differentiated by the implicit function theorem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from epijax._numerics.implicit import keeping_rules

_MAX_STEPS = 200


class Root(NamedTuple):
    value: Array
    found: Array


def bracketed_root(f: Callable[[Array], Array], low: ArrayLike, high: ArrayLike) -> Root:
    """The point of `[low, high]` where `f` changes sign, to rounding error (Chandrupatla's method).

    `f` may close over traced values. Where it has one sign at both ends, `found` is false and `value` is
    the end at which `|f|` is less, with that end's derivatives: for a monotone `f`, the corner solution.
    """
    low, high = jnp.asarray(low, dtype=float), jnp.asarray(high, dtype=float)
    root, bracketed, converged, low_is_nearer = lax.stop_gradient(
        _search(lambda x: lax.stop_gradient(f(x)), lax.stop_gradient(low), lax.stop_gradient(high))
    )
    interior = implicit_scalar(f, root, active=bracketed)
    return Root(jnp.where(bracketed, interior, jnp.where(low_is_nearer, low, high)), bracketed & converged)


def implicit_scalar(f: Callable[[Array], Array], root: Array, active: ArrayLike = True) -> Array:
    """A root of the elementwise `f`, found by any means, with its derivatives in what `f` closes over.

    Where `active` is false `root` need not be one, and its derivatives are zero.
    """
    root = lax.stop_gradient(root)
    return keeping_rules(
        lambda: lax.custom_root(
            lambda x: jnp.where(active, f(x), x - root),
            root,
            solve=lambda _, x: x,
            tangent_solve=lambda linear, rhs: rhs / linear(jnp.ones_like(rhs)),
        )
    )


class _Bracket(NamedTuple):
    """Three abscissae with their values: the newest, the bracket's other end, and the one last dropped."""

    x: tuple[Array, Array, Array]
    y: tuple[Array, Array, Array]
    steps: Array


def _search(f: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
    at_low, at_high = jax.vmap(f)(jnp.stack([low, high]))
    bracketed = jnp.sign(at_low) * jnp.sign(at_high) <= 0
    precision = jnp.finfo(low.dtype)

    def least_fraction(bracket: _Bracket) -> Array:
        a, b, _ = bracket.x
        return (2 * precision.eps * jnp.maximum(abs(a), abs(b)) + precision.tiny) / abs(b - a)

    def converged(bracket: _Bracket) -> Array:
        return (bracket.y[0] == 0) | (bracket.y[1] == 0) | (least_fraction(bracket) > 0.5)

    def unfinished(bracket: _Bracket) -> Array:
        return bracketed & ~converged(bracket) & ~jnp.isnan(bracket.y[0]) & (bracket.steps < _MAX_STEPS)

    def narrow(bracket: _Bracket) -> _Bracket:
        (a, b, c), (fa, fb, fc) = bracket.x, bracket.y
        position, height = (a - b) / (c - b), (fa - fb) / (fc - fb)
        can_interpolate = (height**2 < position) & ((1 - height) ** 2 < 1 - position)
        quadratic = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        margin = least_fraction(bracket)
        x = a + jnp.clip(jnp.where(can_interpolate, quadratic, 0.5), margin, 1 - margin) * (b - a)
        y = f(x)
        same_side = jnp.sign(y) == jnp.sign(fa)
        return _Bracket(
            (x, jnp.where(same_side, b, a), jnp.where(same_side, a, b)),
            (y, jnp.where(same_side, fb, fa), jnp.where(same_side, fa, fb)),
            bracket.steps + 1,
        )

    last = lax.while_loop(
        unfinished, narrow, _Bracket((low, high, low), (at_low, at_high, at_low), jnp.int32(0))
    )
    best = jnp.where(abs(last.y[0]) <= abs(last.y[1]), last.x[0], last.x[1])
    return best, bracketed, converged(last) & ~jnp.isnan(last.y[0]), abs(at_low) <= abs(at_high)
