"""Implicit derivatives of paths against reference figures and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej
from tests.checks import approx, assert_lowers_for_cuda, central_difference

GAME = ej.models.DistancingSIR()
ENDS = np.array([0.0, 365.0])


def outcomes(model):
    path = model.equilibrium(ENDS)
    return jnp.stack([path.cost, path["S"][-1]]), path.ok


@pytest.fixture(scope="module")
def batch():
    """Defaults, a negative rate, NaN, no harm, and no infection at R0 below one."""
    rows = jnp.array([[0.3, 5, 1e-4], [-0.3, 5, 1e-4], [0.3, np.nan, 1e-4], [0.3, 0, 1e-4], [0.05, 5, 0]])

    def solve(row):
        values, ok = outcomes(GAME.replace(beta=row[0], harm=row[1], i0=row[2]))
        return values, (values, ok)

    return jax.jit(jax.vmap(jax.jacrev(solve, has_aux=True)))(rows)


def test_reference_derivatives(batch):
    jacobians, (values, _) = batch
    assert values[0, 0] == approx(41.180921, abs=1e-6)  # two report times give the same cost
    assert jacobians[0, 0, 0] == approx(57.6480, abs=1e-4)
    assert jacobians[0, 0, 1] == approx(7.75665, abs=1e-5)
    assert jacobians[0, 1, 0] == approx(-0.886586, abs=1e-6)


def test_a_bad_member_is_nan_and_harms_no_other(batch):
    jacobians, (values, ok) = batch
    assert ok.tolist() == [True, False, False, True, True]
    assert np.isnan(values[~ok]).all()
    assert np.isnan(jacobians[~ok]).all()
    assert np.isfinite(jacobians[ok]).all()


def test_derivatives_at_corners(batch):
    jacobians, _ = batch
    # Each first case causes a geometric series of others.
    assert jacobians[4, 0, 2] == approx(5 / (0.1 + 1e-4 - 0.05), rel=1e-3)
    assert jacobians[3, 0, 1] == approx(GAME.simulate(ENDS).cost / 5, rel=1e-5)


def test_second_derivatives_through_a_binding_bound_and_a_switch_date():
    def cost(x, tolerance):
        subsidy = ej.Schedule(jnp.stack([0.0, x[1]]), jnp.stack([0.0, x[2]]))
        path = GAME.replace(beta=x[0], harm=3, subsidy=subsidy).equilibrium(
            np.array([0, 50.0, 150]), tolerance=tolerance
        )
        return path.cost + 100 * path["I"][1]

    def gradient(x, tolerance):
        value, slopes = jax.value_and_grad(cost)(x, tolerance)
        return slopes, (value, slopes)

    derivatives = jax.jit(jax.jacfwd(gradient, has_aux=True))
    x = jnp.array([0.35, 30.0, -0.2])  # the tax holds distancing at zero before and after the peak
    slopes, hessian = (
        central_difference(lambda x, k=k: derivatives(x, 1e-10)[1][k], x, step)
        for k, step in enumerate((2e-5, 1e-4))
    )
    fine_hessian, (_, fine_slopes) = derivatives(x, 1e-10)
    np.testing.assert_allclose(fine_slopes, slopes, rtol=1e-5)
    np.testing.assert_allclose(fine_hessian, hessian, rtol=1e-3)

    # At the default tolerance, as elasticities: the limits that the manual states.
    found_hessian, (value, found_slopes) = derivatives(x, 1e-6)
    assert np.all(abs((found_slopes - slopes) * x / value) < 1e-5)
    assert np.all(abs((found_hessian - hessian) * np.outer(x, x) / value) < 1e-2)


def test_the_planners_derivatives():
    def solve(x):
        path = GAME.replace(beta=x[0], harm=x[1]).planner(ENDS, tolerance=1e-8)
        return (jnp.stack([path.cost, path["S"][-1]]),) * 2

    derivatives = jax.jit(jax.jacfwd(solve, has_aux=True))
    for x in jnp.array([[0.3, 5.0], [0.3, 20.0]]):
        expected = central_difference(lambda x: derivatives(x)[1], x, 1e-4)
        np.testing.assert_allclose(derivatives(x)[0], expected, rtol=1e-5)


def test_a_gradient_lowers_for_cuda_with_no_callbacks():
    assert_lowers_for_cuda(jax.grad(lambda model: model.planner(ENDS).cost), GAME)


def test_sensitivity_names_every_parameter_and_gives_elasticities():
    model = ej.models.SIR(beta=0.4, gamma=0.1, lockdown=ej.Schedule([0, 5], [0.0, 0.5]))

    def reproduction(m):
        return m.beta * (1 - m.lockdown(jnp.array([1.0, 9.0]))) / m.gamma

    derivatives, elasticities = (ej.sensitivity(reproduction, model, elasticity=e) for e in (False, True))
    assert list(derivatives) == ["beta", "gamma", "i0", "population", "lockdown.times", "lockdown.values"]
    np.testing.assert_allclose(derivatives["lockdown.values"], -4 * np.eye(2))
    np.testing.assert_allclose(elasticities["gamma"], [-1, -1])
    np.testing.assert_allclose(elasticities["lockdown.values"], [[0, 0], [0, -1]])
    assert "lockdown.values" in str(derivatives)
    with pytest.raises(ValueError, match="'bta'"):
        derivatives["bta"]
