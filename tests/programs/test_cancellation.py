"""Chances written as one minus a number near one, against the same formulas in 400 digits."""

import decimal
import math
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from epijax._numerics.differentiation.safe_derivatives import call_safely

# Of a prevalence p and a number of contacts n.
CHANCES = {
    "exponential": lambda p, n, exp, prod: 1 - exp(-n * p),
    "exponential, reversed": lambda p, n, exp, prod: -(exp(-n * p) - 1),
    "two exponentials": lambda p, n, exp, prod: 1 - exp(-p) * exp(-n * p),
    "for each contact": lambda p, n, exp, prod: 1 - (1 - p) ** n,
    "for three contacts": lambda p, n, exp, prod: 1 - (1 - p / n) ** 3,
    "Reed and Frost": lambda p, n, exp, prod: 1 - (1 - 1 / n) ** p,
    "negative binomial": lambda p, n, exp, prod: 1 - (1 + p / n) ** -n,
    "saturating": lambda p, n, exp, prod: 1 - 1 / (n * p + 1),
    "two settings": lambda p, n, exp, prod: 1 - (1 - p) * (1 - p / n),
    "many settings": lambda p, n, exp, prod: 1 - prod(lambda k: 1 - k * p / n),
}


def by_jax(chance, p, n):
    prod = lambda factor: jnp.prod(factor(jnp.array([1.0, 2.0])))
    return call_safely(lambda t, p, n: chance(p, n, jnp.exp, prod), jnp.zeros(()), p, n)


def by_decimals(chance, p, n):
    """The value, and its slope in each argument."""
    with decimal.localcontext(prec=400):
        at = lambda p, n: chance(p, n, Decimal.exp, lambda factor: math.prod(map(factor, (1, 2))))
        p, n, step = Decimal(p), Decimal(n), Decimal("1e-150")
        return [
            float(x)
            for x in (at(p, n), (at(p + step, n) - at(p, n)) / step, (at(p, n + step) - at(p, n)) / step)
        ]


@pytest.mark.parametrize("chance", CHANCES.values(), ids=CHANCES)
def test_a_chance_and_its_slopes_keep_their_digits_at_any_prevalence(chance):
    ps = np.array([0, 1e-100, 1e-17, 1e-8, 1e-3, 0.02, 0.3, 0.99])
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda p, n: by_jax(chance, p, n), (0, 1)), (0, None)))(
        ps, 7.5
    )
    exact = [by_decimals(chance, p, 7.5) for p in ps]
    # A slope in n may be of the order of p², and then counts only beside the value.
    for p, ours, theirs in zip(ps, np.transpose(jax.tree.leaves(found)), exact, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-15 * p + 1e-220)


def test_a_base_of_zero_or_below_is_left_as_written():
    found = jax.vmap(jax.value_and_grad(lambda p: by_jax(lambda p, n, *_: 1 - (1 - p) ** 2, p, 0.0)))
    np.testing.assert_allclose(found(np.array([1.0, 2.0, 3.0])), [[1, 0, -3], [0, -2, -4]])
