"""Roots and their derivatives against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from epijax._numerics.box import Box
from epijax._numerics.roots import bracketed_root, implicit_vector, rising_root

SQUARE_ROOTS = {
    "bracketed": lambda p: bracketed_root(lambda x: p - x * x, 0, 5, rising=False),
    "rising": lambda p: rising_root(lambda x: x * x - p, 0, 5),
    "vector": lambda p: implicit_vector(lambda x: x * x - p, jnp.sqrt(p)[None])[0],
    "box": lambda p: Box(lambda x, p: x * x - p, lambda p: (jnp.zeros(1), jnp.full(1, 5.0))).solve(p)[0],
}


@pytest.mark.parametrize("name", SQUARE_ROOTS)
def test_second_derivatives_survive_a_loop_around_the_root(name):
    def looped(p):
        return lax.map(lambda scale: SQUARE_ROOTS[name](scale * p), jnp.ones(2))[0]

    derivatives = jax.jit(lambda p: [order(p) for order in (looped, jax.grad(looped), jax.hessian(looped))])
    np.testing.assert_allclose(derivatives(4.0), [2, 1 / 4, -1 / 32], rtol=1e-12)
