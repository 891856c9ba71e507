"""The numerical methods behind the two distancing models, on textbook problems."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import epijax as ej
from epijax._numerics.delay import solve_with_lag
from epijax._numerics.fixed_point import find_fixed_point, implicit_fixed_point
from epijax._numerics.roots import rising_root


def delayed_decay(t, lag):
    """The solution of y'(t) = -y(t - lag) with y = 1 up to time 0, by the method of steps."""
    return sum((-1) ** k * max(t - (k - 1) * lag, 0) ** k / math.factorial(k) for k in range(60))


def test_a_lag_of_any_length_and_the_derivative_in_it():
    def final(lag):
        edges = jnp.sort(jnp.concatenate([jnp.linspace(0, 4, 33), lag * jnp.arange(1, 4)]))
        return solve_with_lag(lambda y, lagged, _: -lagged, jnp.ones(1), edges, lag, None).values[-1, -1, 0]

    lags = np.array([0, 0.013, 0.31, 1.27])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(final)))(lags)
    assert_allclose(values, [delayed_decay(4, lag) for lag in lags], atol=1e-9)
    expected = [(delayed_decay(4, lag + 1e-6) - delayed_decay(4, lag - 1e-6)) / 2e-6 for lag in lags]
    assert_allclose(slopes, expected, atol=1e-7)


def test_a_fixed_point_that_plain_iteration_misses_and_its_curvature():
    def square_root(a):
        step = lambda x: x + a - x**2  # repelling wherever a > 1
        found = find_fixed_point(lambda x: (step(x), None), jnp.ones(1))
        return implicit_fixed_point(step, found.value)[0]

    assert_allclose(jax.jit(jax.hessian(square_root))(4.0), -(4**-1.5) / 4, rtol=1e-9)


def test_a_rising_root_inside_at_a_kink_and_at_either_end():
    def root(target, low):
        return rising_root(lambda x: x**3 + (x > 0.5) - target, low, 1.0)

    solve = jax.jit(jax.vmap(jax.value_and_grad(root, argnums=(0, 1)), (0, None)))
    values, (in_target, in_low) = solve(np.array([0.027, 0.6, -1, 5, np.nan]), 0.1)
    assert_allclose(values, [0.3, 0.5, 0.1, 1, np.nan], rtol=1e-14)
    assert_allclose([in_target[:4], in_low[:4]], [[1 / 0.27, 0, 0, 0], [0, 0, 1, 0]], rtol=1e-12)


def test_power_cost_and_its_derivatives_at_zero():
    assert_allclose(ej.PowerCost(3, 2.5)(np.array([-0.4, 0, 0.4])), np.array([1, 0, 1]) * 3 * 0.4**2.5 / 2.5)
    hessian = jax.jit(jax.hessian(lambda v: ej.PowerCost(v[1], v[2])(v[0])))(np.array([0, 3.0, 2]))
    assert_allclose(hessian, np.diag([3, 0, 0]), atol=1e-14)
