"""Simulation against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import epijax as ej
from tests.checks import approx, central_difference
from tests.engine.declared import Distancing

TS = np.linspace(0, 2000, 201)


@pytest.mark.parametrize(("r0", "share", "population"), [(3, 1e-4, 1), (1.5, 1e-12, 8e7), (0.5, 0.01, 763)])
def test_the_final_size_of_sir(r0, share, population):
    path = ej.models.SIR(beta=r0 * 0.1, gamma=0.1, i0=share * population, population=population).simulate(TS)
    spared = -lambertw(-r0 * (1 - share) * np.exp(-r0)).real / r0
    assert path["S"][-1] / population == approx(spared, rel=1e-6)
    np.testing.assert_allclose(path.flow("S", "I"), path["S"][0] - path["S"], atol=1e-6 * population)


def test_seir_with_a_lockdown_against_scipy():
    path = ej.models.SEIR(beta=0.5, gamma=0.2, sigma=0.3, lockdown=ej.Schedule([0, 30], [0, 0.4])).simulate(
        TS / 10
    )

    def field(t, y):
        infections = 0.5 * (1 - 0.4 * (t >= 30)) * y[0] * y[2]
        return [-infections, infections - 0.3 * y[1], 0.3 * y[1] - 0.2 * y[2]]

    expected = solve_ivp(field, (0, 200), [1 - 1e-4, 0, 1e-4], "DOP853", TS / 10, rtol=1e-12, atol=1e-20).y
    np.testing.assert_allclose([path[name] for name in "SEI"], expected, rtol=1e-6)


def test_a_date_written_as_a_comparison_and_two_schedules_on_one_date_have_their_own_derivatives():
    class Dated(Distancing):
        cure: float = 40.0
        season: object = 1.0

        def rates(self, t, state, own, crowd):
            recovery = jnp.where(t - self.cure > 0, 2 * self.gamma, self.gamma)
            return {("S", "I"): self.season(t) * self.beta * (1 - own.x) * state.I, ("I", "R"): recovery}

    @jax.jit
    @jax.value_and_grad
    def cost(dates):
        season = ej.Schedule([0, dates[1]], [1, 0.9])
        x = ej.Schedule([0, dates[2]], [0, 0.2])
        return Dated(cure=dates[0], season=season).simulate([0, 200], {"x": x}, tolerance=1e-10).cost

    dates = jnp.array([50.0, 30.0, 30.0])
    apart = dates.at[2].add(1e-2)
    np.testing.assert_allclose(cost(dates)[1], central_difference(lambda d: cost(d)[0], apart), rtol=5e-3)


def test_values_and_regret_of_a_simulated_path():
    path = Distancing().simulate(TS / 10, {"x": 0.25})
    start = (1 - 1e-4) * path.value("S")[0] + 1e-4 * path.value("I")[0]
    assert start == approx(path.cost, rel=1e-6)
    assert path.regret > 0.1 * path.cost


def test_bad_times_under_jit_are_a_status():
    path = jax.jit(ej.models.SIR().simulate)(jnp.array([0.0, 5.0, 3.0]))
    assert path.status == ej.Status.INVALID_TIMES
    assert np.isnan(path["I"]).all()
