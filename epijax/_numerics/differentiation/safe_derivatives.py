"""Running a user's function so that its derivatives survive compilation and small numbers.

- JAX differentiates a maximum by testing which operand *equals* the result. XLA may compute that operand
  twice, once with a fused multiply-add, and then none does: the derivative is 0 for `maximum`, and NaN for
  `max` over an axis. Here the operands are compared with each other instead.
- JAX differentiates x / y through y⁻², which overflows long before the quotient does, and a cap such as
  `minimum(x / y, 1)` then multiplies that by zero. With no cap a pole keeps its infinite slope, which is
  what holds an action that costs 1 / x away from zero.
- `1 - exp(-x)` and its like lose their digits as x falls, so they are found by `expm1`.
- No solver can see a jump inside a `lax.while_loop`, so derivatives through one that may jump are NaN.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from epijax._numerics.differentiation.edges import maximum, minimum
from epijax._numerics.differentiation.implicit import undefined_derivatives
from epijax._programs.rewriting import Replacements, rewritten

Outputs = TypeVar("Outputs")


def call_safely(f: Callable[..., Outputs], t: Array, *state: PyTree) -> Outputs:
    """`f(t, *state)`, which must return arrays."""
    outputs, hidden = rewritten(f, Replacements(maximum, minimum, _quotient, _capped_quotient), t, *state)
    if not hidden:
        return outputs
    spoil = undefined_derivatives(hidden)
    return jax.tree.map(lambda x: x + spoil if jnp.issubdtype(x.dtype, jnp.floating) else x, outputs)


@jax.custom_jvp
def _quotient(x: Array, y: Array) -> Array:
    return x / y


@_quotient.defjvp
def _quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    quotient = _quotient(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) / primals[1]


@jax.custom_jvp
def _capped_quotient(x: Array, y: Array) -> Array:
    return x / y


@_capped_quotient.defjvp
def _capped_quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # A quotient that is not finite is either capped later, and has no derivative, or fails the solve.
    finite = jnp.isfinite(primals[0] / primals[1])
    x, y = jnp.where(finite, primals[0], 0), jnp.where(finite, primals[1], 1)
    change = jnp.where(finite, tangents[0] - _capped_quotient(x, y) * tangents[1], 0)
    return _capped_quotient(*primals), change / y
