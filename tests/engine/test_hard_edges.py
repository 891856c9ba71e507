"""Linear costs, kinks and constraints, against closed forms, CasADi's figures and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import epijax as ej
from benchmarks.edge_models import Ages, ConvexMixed, Lockdown, Mixed, ThreeAges, Toxvaerd
from epijax._engine.edges import kinks_in_the_state, linear_actions
from epijax._engine.system import System
from tests.checks import approx, central_difference
from tests.engine.declared import Distancing, Hospital, Unaware

TS = np.linspace(0, 300, 3001)
CONVEX, BOX = ConvexMixed(price=1.0, most=1.0), Mixed(harm=0.0, price=1.0, most=1.0, ceiling=0.05)
NAMES = ("beta", "price", "most", "beds", "ceiling")
DIRECTION = np.array([1.0, -0.9, 0.8, -1.1, 1.2])


# Compiling is nearly all of the time here, so each class of model has one program for values and derivatives.
def outcomes(x, model, names, tolerance, solve="planner", ts=TS, **settings):
    """The cost, the last susceptibles and the cases on day 60, with each of `names` scaled by exp(x)."""
    changed = model.replace(
        **{name: getattr(model, name) + scale(model, name) * jnp.expm1(x[k]) for k, name in enumerate(names)}
    )
    path = getattr(changed, solve)(ts, tolerance=tolerance, **settings)
    found = jnp.array([path.cost, path["S"][-1], path["I"][np.searchsorted(ts, 60)]])
    return found, (found, path)


def scale(model, name):
    return jnp.nan_to_num(getattr(model, name), posinf=0.0)


def reversed_through(names, *arguments, **settings):
    return jax.jit(
        lambda x, model, tolerance: jax.jacrev(outcomes, has_aux=True)(
            x, model, names, tolerance, *arguments, **settings
        )
    )


@jax.jit
def twice(x, model, tolerance):
    """As `reversed_through`, and the derivative of that Jacobian as all of `NAMES` rise."""
    jacobian = lambda x: reversed_through(NAMES)(x, model, tolerance)
    first, second, rest = jax.jvp(jacobian, (x,), (jnp.ones(len(x)),), has_aux=True)
    return first, (*rest, second)


@jax.jit
def forward(directions, models, tolerance):
    one = lambda direction, model: jax.jvp(
        lambda x: outcomes(x, model, NAMES, tolerance)[0], (0 * direction,), (direction,)
    )
    return jax.vmap(one)(directions, models)


def stacked(*models):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *models)


def difference(f, direction, step=2e-3):
    return (f(step * direction) - f(-step * direction)) / (2 * step)


def checked_path(program, model, names=NAMES):
    """The path, once its elasticities match a finite difference in which every parameter moves."""
    direction = DIRECTION[: len(names)]
    jacobian, (values, path, *_) = program(0 * direction, model, 1e-6)
    expected = difference(lambda x: program(x, model, 1e-7)[1][0], direction)
    np.testing.assert_allclose(jacobian @ direction / values, expected / values, atol=1e-3, rtol=0)
    return path


def test_a_linear_cost_gives_a_bang_bang_lockdown():
    path = Mixed().planner(TS)
    assert path.cost == approx(9.1217, abs=5e-5)
    assert np.mean(np.isin(path["u"], [0, 0.5])) > 0.95 and np.all(abs(path["u"] - 0.25) > 0.249)
    np.testing.assert_allclose(TS[path["u"] > 0.25][[0, -1]], [31.2, 73.4], atol=0.11)
    assert path.value("S")[0] * 0.999 + path.value("I")[0] * 0.001 == approx(path.cost, rel=1e-5)
    values, slopes = forward(np.stack([DIRECTION, -DIRECTION]), stacked(Mixed(), Mixed()), 1e-6)
    expected = difference(lambda x: outcomes(x, Mixed(), NAMES, 1e-8)[0], DIRECTION)
    np.testing.assert_allclose(slopes / values, np.stack([expected, -expected]) / values, atol=1e-3, rtol=0)


def test_the_planner_crosses_a_mild_kink_and_rides_along_a_steep_one():
    for surge, cost, peak in ((20, 18.1191, 0.0872), (100, 20.2731, 0.05)):
        path = checked_path(twice, CONVEX.replace(surge=surge))
        np.testing.assert_allclose([path.cost, path["I"].max()], [cost, peak], atol=5e-5)


def test_derivatives_where_a_multiplier_is_not_implied_by_the_path_or_is_an_atom():
    riding = ConvexMixed(0.4467, 0.1352, 1e-4, 0.6515, 0.2, 0.8466, surge=151.7, beds=0.06725)
    # The lockdown is at its bound until the cases touch the ceiling.
    touching = ConvexMixed(0.535, 0.1166, 7e-6, 0.1775, 0.4367, 0.7517, ceiling=0.03445)
    for model in (riding, touching):
        checked_path(twice, model)


def test_second_derivatives_are_right_until_an_edge_is_met():
    # The lockdown reaches its bound, and the cases reach neither the kink nor the ceiling.
    clear, x = CONVEX.replace(harm=5.0, most=0.3, surge=20.0, beds=0.5, ceiling=0.6), np.zeros(len(NAMES))
    _, (values, path, second) = twice(x, clear, 1e-6)
    assert path["u"].max() == approx(0.3)
    expected = difference(lambda x: twice(x, clear, 1e-7)[0], np.ones(len(NAMES)), 5e-3)
    np.testing.assert_allclose(second / values[:, None], expected / values[:, None], rtol=2e-3, atol=2e-3)
    for model in (clear.replace(beds=0.05), CONVEX.replace(ceiling=0.08)):
        assert np.isnan(twice(x, model, 1e-6)[1][2]).all()


def test_a_ceiling_holds_between_the_reported_times_and_has_a_shadow_price():
    jacobian, (_, path, _) = twice(np.zeros(len(NAMES)), CONVEX.replace(ceiling=0.08), 1e-6)
    assert path.cost == approx(14.7460, abs=5e-5) and path["I"].max() == approx(0.08, rel=2e-6)
    assert jacobian[0, -1] / 0.08 == approx(-112.3, abs=0.05)


def test_filling_the_box_has_its_closed_form_and_an_impossible_ceiling_is_named():
    def closed_form(c):
        s = brentq(lambda s: 1 - s + np.log(s / 0.999) / 3 - c, 1 / 3, 0.999, xtol=1e-15)
        return (s - 1 / 3) / (0.1 * c) - np.log(3 * s) / (0.3 * c)

    path = BOX.planner(TS)
    assert path.cost == approx(closed_form(0.05), rel=1e-6)
    is_held = (TS > 25) & (TS < 130)
    np.testing.assert_allclose(path["u"][is_held], 1 - 1 / (3 * path["S"][is_held]), atol=1e-3)
    with pytest.raises(ej.SolveError, match=r"breaks 'beds' by 0\.\d+ at t = ") as failure:
        BOX.replace(most=0.2).planner(TS)
    assert failure.value.status == ej.Status.INFEASIBLE

    values, slopes = forward(np.eye(len(NAMES))[[-1, -1]], stacked(BOX.replace(most=0.2), BOX), 1e-6)
    assert slopes[1, 0] / 0.05 == approx(central_difference(closed_form, 0.05), rel=1e-4)
    assert np.isnan(values[0]).all() and np.isnan(slopes[0]).all()


def test_a_path_may_start_on_its_ceiling_but_not_above_it():
    on_it = BOX.replace(i0=0.05 * (1 + 2e-5)).planner(TS)
    assert on_it.cost == approx((0.95 - 1 / 3) / 0.005 - np.log(3 * 0.95) / 0.015, rel=1e-4)
    with pytest.raises(ej.SolveError, match=r"breaks 'beds' by 0\.001 at t = "):
        BOX.replace(i0=0.051).planner(TS)


def test_a_lockdown_from_the_first_day_beats_one_that_waits_for_the_beds_to_fill():
    edges = {"surge": 45.577, "beds": 0.0127043, "ceiling": 0.0130509, "discount": 0.000571249}
    model = Mixed(0.91667, 0.235263, 7.86057e-5, 2.15548, 0.139637, 0.715144, **edges)
    path = model.planner(TS * 202.886 / 300)
    # The figure is CasADi's, on 640 intervals. From a middling guess it finds the other, at 19.857.
    assert path.cost == approx(19.767, abs=1e-4) and path["u"][0] == model.most


def test_a_cost_far_below_that_of_any_lockdown_is_as_accurate_as_another():
    # With hardly any transmission, each case costs harm / gamma and causes R0 more.
    model = Mixed(beta=0.01, gamma=0.2, i0=1e-7)
    assert model.planner(TS).cost == approx(1e-7 / 0.19, rel=1e-6, abs=0)
    for free in (model.replace(i0=0.0), Mixed(harm=0.0, ceiling=0.31, discount=0.01)):
        assert free.planner(TS).cost == approx(0.0, abs=1e-12)


def test_a_ceiling_that_is_only_just_too_low_is_named_as_the_cause():
    model = Mixed(0.746158, 0.168812, 0.00109221, 0.342318, 1.14894, 0.736217, ceiling=0.011542)
    with pytest.raises(ej.SolveError, match="breaks 'beds'"):
        model.planner(TS * 439.587 / 300)


@pytest.mark.optimised
def test_tied_lockdowns_with_a_linear_cost_find_the_best_regime_and_may_alternate():
    edges = {"surge": 9.41812, "beds": 0.0584415, "ceiling": 0.0496424, "discount": 0.00318064}
    groups = {"sizes": [0.736023, 0.233506, 0.0304707], "frailty": [0.87051, 1, 1.40302]}
    wave = Ages(0.783106, 0.248659, 0.00170274, 2.61123, 0.0852473, 0.917768, **edges, **groups)
    # CasADi lets a wave through under the ceiling for 8.466, on a coarse mesh. Suppression costs 10.35.
    assert 8.44 < wave.planner([0, 256.043]).cost < 8.45

    groups = {"sizes": [0.447885, 0.30116, 0.250955], "frailty": [0.515693, 1, 2.1534], "reach": 0.929385}
    restless = Ages(1.05553, 0.240539, 0.00155433, 7.84434, 0.19911, 0.621119, 44.7616, 0.148459, **groups)
    # Each finer mesh lets these alternate faster, for next to no gain. The figure is CasADi's.
    assert restless.planner([0, 173.127]).cost == approx(19.0491, rel=1e-5)


def test_people_mix_as_in_toxvaerds_game_with_foresight():
    ts = np.linspace(0, 400, 201)
    names = ("beta", "price")
    path = checked_path(reversed_through(names, "equilibrium", ts, horizon=2000), Toxvaerd(), names)
    parameters = {"beta": 0.5, "gamma": 0.2, "cost": 0.02, "discount": 0.01, "i0": 1e-3}
    exact = ej.models.ThresholdDistancing(**parameters).equilibrium(ts, rule="foresight")
    for name in ("S", "I"):
        np.testing.assert_allclose(path[name], exact[name], rtol=1e-4)
    np.testing.assert_allclose(path["x"], exact["x"], atol=2e-3)
    assert path.regret < 1e-5


@pytest.mark.optimised
def test_three_ages_whose_lockdowns_make_a_saddle():
    path = ThreeAges().planner(np.linspace(0, 78, 79))
    assert path.cost == approx(0.19205, abs=5e-6) and path["L"][20, 2] == 1
    with pytest.raises(ej.SolveError, match="alternating faster than the mesh can follow") as failure:
        ThreeAges().planner(np.linspace(0, 78, 79), tolerance=1e-10)
    assert failure.value.status == ej.Status.NOT_CONVEX


class Eventful(Lockdown):
    """A ceiling that steps up, a pulse of vaccination, a budget on the action and a kink behind a `where`."""

    opening: float = 50.0
    campaign: float = 80.0
    most = 0.9
    price = 0.5

    def pulses(self):
        return [ej.Pulse(self.campaign, {("S", "R"): 0.2})]

    def illness(self, state):
        return self.harm + jnp.where(state.I > 0.05, 10 * (state.I - 0.05), 0.0)

    def planner_constraints(self, t, state, crowd):
        return {"beds": state.I - jnp.where(t < self.opening, 0.04, 0.08), "budget": crowd.u * state.S - 0.55}


def test_edges_of_every_kind_together_with_dates_that_move():
    names = ("opening", "campaign", "beta")
    path = checked_path(reversed_through(names), Eventful(), names)
    assert np.all(path["I"] <= np.where(TS < 50, 0.04, 0.08) * (1 + 1e-5))
    assert np.max(path["u"] * path["S"]) == approx(0.55, rel=1e-4)
    replayed = Eventful().simulate(TS, {"u": ej.Schedule(TS, path["u"], "linear")})
    assert replayed.cost == approx(path.cost, rel=2e-3)


def test_too_many_groups_are_refused_before_any_solve():
    crowded = Ages(sizes=np.full(60, 1 / 60), frailty=1.0)

    class Untied(Ages):
        actions = {"u": ej.Action(by=("S", "I", "R"), bounds=(0.0, 0.5))}

    class Unconstrained(Toxvaerd):
        def initial(self):
            return {"S": 0.999 * crowded.sizes, "I": 0.001 * crowded.sizes}

    with pytest.raises(ValueError, match="constraint 'beds' in more than 160 compartments times groups"):
        Untied(**vars(crowded)).planner(TS)
    with pytest.raises(ValueError, match=r"cost of x is linear, .* more than 160 compartments times groups"):
        Unconstrained().equilibrium(TS)


def test_only_a_model_with_hard_edges_is_read_as_having_them():
    guarded = Hospital(overload=lambda excess: excess**2, beds=0.0)
    for model in (Distancing(), Unaware(), guarded, ej.models.DistancingSIR(sizes=[0.5, 0.5])):
        assert not any(linear_actions(System(model), planner=planner)[0] for planner in (True, False))
        assert not kinks_in_the_state(System(model)).are_real

    class Guarded(Distancing):
        def rates(self, t, state, own, crowd):
            everyone = jnp.maximum(state.S + state.I + state.R, 1e-12)
            return {("S", "I"): (1 - own.x) * jnp.where(state.I > 0, state.I, 0) / everyone, ("I", "R"): 0.1}

    assert not kinks_in_the_state(System(Guarded())).are_real
    assert kinks_in_the_state(System(Hospital(overload=jax.nn.relu))) == (True, False)
    assert kinks_in_the_state(System(Eventful())) == (True, False)
    assert linear_actions(System(Toxvaerd()), planner=False) == (True,)
