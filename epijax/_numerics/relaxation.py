"""The rest point of dx/dτ = f(x), by implicit Euler steps that lengthen until they are Newton's."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from epijax._numerics.implicit import with_jacobian

_MAX_STEPS = 600
_LONGEST_STEP = 1e13


def relax(
    f: Callable[[Array], Array], start: Array, floor: Array, stride: Array, pace: Array
) -> tuple[Array, Array]:
    """The rest point and whether it was reached. Not differentiable.

    Each x moves by at most its `stride` a step, and may rest on its `floor`. `pace` is a typical rate of f.
    """

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, last_move, limit, _, steps = carry
        drift, jacobian = with_jacobian(f, x)
        length = jnp.minimum(1.4 ** steps.astype(x.dtype), _LONGEST_STEP)
        resting, identity = (x <= floor) & (drift <= 0), jnp.eye(len(x))
        matrix = jnp.where(resting[:, None], identity, pace / length * identity - jacobian)
        move = jnp.linalg.solve(matrix, jnp.where(resting, 0.0, drift))
        # Halving the limit whenever a move turns back rules out cycles.
        limit = jnp.where(move * last_move < 0, limit / 2, jnp.minimum(1.3 * limit, stride))
        arrived = jnp.all(
            abs(jnp.maximum(x + move, floor) - x)
            <= 1e-7 * (abs(x) + jnp.where(jnp.isfinite(stride), stride, 1e-6 * jnp.max(abs(x))))
        )
        moved = jnp.maximum(x + jnp.clip(move, -limit, limit), floor)
        return moved, moved - x, limit, arrived & (length == _LONGEST_STEP), steps + 1

    def going(carry: tuple[Array, ...]) -> Array:
        return ~carry[3] & (carry[4] < _MAX_STEPS) & jnp.all(jnp.isfinite(carry[0]))

    x, _, _, arrived, _ = lax.while_loop(
        going, step, (start, 0 * start, stride, jnp.asarray(False), jnp.int32(0))
    )
    return x, arrived
