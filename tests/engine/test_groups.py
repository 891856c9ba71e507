"""Games among groups, which forward-backward sweeps solve: against references, Newton's method and regret."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epijax as ej
from benchmarks.random_games import Regions, random_game, standard_game
from epijax._engine.choice import NASH, PLANNER, Instant
from epijax._engine.chosen_paths import chosen_path
from epijax._engine.game import Accuracy
from epijax._engine.large_game import LargeGame
from epijax._engine.methods import pose
from tests.checks import approx, assert_lowers_for_cuda, central_difference

TS = np.linspace(0, 365, 6)
FOUR = standard_game(4)


@pytest.mark.parametrize(
    ("groups", "nash", "planned"), [(4, 35.313572, 29.750757), (50, 32.796215, 28.973477)]
)
def test_reference_costs(groups, nash, planned):
    model = standard_game(groups)
    assert model.equilibrium(TS).cost == approx(nash, rel=1e-7)
    assert model.planner(TS).cost == approx(planned, rel=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_random_games_keep_to_their_tolerance(seed):
    model, horizon = random_game(seed, 4)
    ts = np.linspace(0, horizon, 6)
    nash, planned = model.equilibrium(ts), model.planner(ts)
    assert planned.cost < nash.cost
    assert nash.regret < 1e-6 * nash.cost
    for path, finer in (
        (nash, model.equilibrium(ts, tolerance=2e-8)),
        (planned, model.planner(ts, tolerance=2e-8)),
    ):
        assert path.cost == approx(finer.cost, rel=1e-6)
        np.testing.assert_allclose(path["S"], finer["S"], atol=1e-6)
        np.testing.assert_allclose(path["x"], finer["x"], atol=1e-5)


def test_groups_that_never_meet_each_get_their_own_regime():
    """Alone, the first two are best mitigated and the others suppressed."""
    harms = np.array([5.0, 10.0, 11.0, 20.0])
    apart = FOUR.replace(contacts=np.eye(4), harm=harms).planner(TS)
    alone = [ej.models.DistancingSIR(harm=harm).planner(TS).cost for harm in harms]
    assert apart.cost == approx(np.mean(alone), rel=1e-6)


def test_the_unharmed_help_to_suppress_an_epidemic_where_that_is_cheapest():
    """CasADi's policy, constant on each of 60 pieces, costs 10.06623. The best mitigation costs 10.40139."""
    model, horizon = random_game(6, 2)
    assert 10.06 < model.planner([0, horizon]).cost < 10.06623


@pytest.mark.parametrize("solve", ["equilibrium", "planner"])
def test_corners_are_ordinary(solve):
    alike = FOUR.replace(contacts=np.full((4, 4), 0.25), harm=np.full(4, 5.0))
    for change in ({"i0": 0.0}, {"beta": 0.05}, {"beta": 0.0}, {"discount": 0.2}, {"i0": 1e-12}):
        one = getattr(ej.models.DistancingSIR(**change), solve)(TS)
        path = getattr(alike.replace(**change), solve)(TS)
        assert path.cost == approx(one.cost, rel=2e-6, abs=1e-300)
        np.testing.assert_allclose(path.flow("S", "I").sum(axis=1), one.flow("S", "I"), rtol=1e-5)
    assert getattr(FOUR.replace(harm=np.zeros(4)), solve)(TS)["x"].max() == 0


@pytest.mark.optimised
def test_a_cost_that_is_linear_only_in_its_numbers_is_solved_when_called_directly():
    model, ts = FOUR.replace(alpha=0.0, subsidy=-0.1), np.linspace(0, 100, 2001)
    path = model.equilibrium(ts, tolerance=1e-4)
    replayed = model.simulate(ts, {"x": ej.Schedule(ts, path["x"], "linear")})
    assert replayed.cost == approx(path.cost, rel=0.01) and path["x"].max() > 0.1


def test_an_epidemic_that_underflows_and_returns_is_refused():
    pause = ej.Schedule([0.0, 10.0, 800.0], [1.5, 0.0, 6.0])
    solve = jax.jit(lambda model: model.equilibrium([0, 1000], tolerance=1e-3, max_intervals=8192).status)
    assert solve(FOUR.replace(beta=pause, gamma=1.0)) == ej.Status.UNDERFLOW


class Everything(ej.CompartmentModel):
    """A shared action that protects others too, a second with a moving bound, dates, a pulse and births."""

    beta: float = 0.45
    change: float = 25.0
    campaign: float = 18.0
    coverage: float = 0.2
    most: float = 0.01
    discount: float = 2e-3

    compartments = ("S", "I", "R")

    @property
    def actions(self):
        return {
            "x": ej.Action(by=("S", "I"), bounds=(0.0, 0.6)),
            "jab": ej.Action(by="S", bounds=(0.0, self.most)),
        }

    def initial(self):
        return {"S": jnp.array([0.69, 0.3]), "I": jnp.array([0.02, 0.0]) * self.beta}

    def rates(self, t, state, own, crowd):
        exposure = jnp.array([[1.0, 0.4], [0.5, 1.5]]) @ ((1 - 0.5 * crowd.x) * state.I)
        infection = self.beta * jnp.where(t < self.change, 1.0, 0.8) * (1 - own.x) * exposure
        return {("S", "I"): infection, ("I", "R"): 0.15, ("S", "R"): own.jab, ("R", None): 1e-3}

    def births(self, t, state):
        return {"S": 1e-3 * state.R}

    def pulses(self):
        return [ej.Pulse(self.campaign, {("S", "R"): self.coverage})]

    def costs(self, t, state, own, crowd):
        effort = own.x**2
        return {"S": effort + 900 * own.jab**2, "I": effort + jnp.array([1.0, 6.0])}

    def terminal_costs(self, state):
        return {"I": 10 + 100 * state.I}


@pytest.mark.parametrize(("chooser", "differentiate"), [("nash", jax.jacrev), ("planner", jax.jacfwd)])
def test_every_feature_together_agrees_with_newtons_method(chooser, differentiate):
    def outcomes(x, tolerance, method):
        model = Everything(*x[:6])
        ts = jnp.array([0, 40, x[6]])
        path, _ = chosen_path(model, ts[::2], ts, (), chooser, Accuracy(tolerance, 2048, None, method))
        values = jnp.hstack([path.cost, path["I"][1], path["x"][1], path.flow("S", "R")[-1]])
        return values, values

    x = jnp.array([0.45, 25, 18, 0.2, 0.01, 2e-3, 70])
    slopes, values = jax.jit(differentiate(lambda x: outcomes(x, 1e-6, "usual"), has_aux=True))(x)
    by_newton = jax.jit(lambda x: outcomes(x, 1e-10, "newton")[0])
    np.testing.assert_allclose(values, by_newton(x), rtol=2e-6)
    elasticities = (slopes - central_difference(by_newton, x, 1e-4)) * x / values[:, None]
    assert abs(elasticities).max() < 5e-5


class Imported(ej.CompartmentModel):
    """Distancing has a first cost, so it is nil until cases arrive and then starts at once."""

    harm: float = 5.0

    compartments = ("S", "I", "R")
    actions = {"x": ej.Action(by="S", bounds=(0.0, 1.0))}

    def initial(self):
        return {"S": jnp.array([0.6, 0.4]), "I": 1e-6}

    def pulses(self):
        return [ej.Pulse([10.0, 50.0], {(None, "I"): 0.01})]

    def rates(self, t, state, own, crowd):
        return {("S", "I"): 0.25 * (1 - own.x) * jnp.sum(state.I), ("I", "R"): 0.1}

    def costs(self, t, state, own, crowd):
        return {"S": own.x**2 / 2 + 0.05 * own.x, "I": self.harm * jnp.array([0.5, 2.0])}


@pytest.mark.parametrize("solve", ["equilibrium", "planner"])
def test_a_pulse_acts_once_although_the_mesh_is_cut_where_it_makes_an_action_start(solve):
    for harm in (0.5, 2.0, 8.0):
        path = getattr(Imported(harm), solve)([0, 30, 100])
        np.testing.assert_allclose(sum(path[name] for name in "SIR").sum(axis=1), [1, 1.02, 1.04], rtol=3e-6)


class Distant(ej.CompartmentModel):
    """Regions in a row, with the first cases at one end. Only one's own effort protects."""

    cubic: bool = True

    compartments = ("S", "I")
    actions = {"x": ej.Action(by="S", bounds=(0.0, 1.0))}

    def initial(self):
        return {"S": jnp.ones(8), "I": 1e-4 * (jnp.arange(8) == 0)}

    def rates(self, t, state, own, crowd):
        exposure = (np.eye(8) + 0.01 * (np.eye(8, k=1) + np.eye(8, k=-1))) @ state.I
        return {("S", "I"): 0.3 * (1 - own.x) ** 2 * exposure, ("I", None): 0.14}

    def costs(self, t, state, own, crowd):
        return {"S": own.x**3 if self.cubic else 0.1 * own.x, "I": jnp.geomspace(2, 300, 8)}


@pytest.mark.parametrize("solve", ["equilibrium", "planner"])
def test_a_cost_with_a_pole_at_a_bound_keeps_an_action_off_it(solve):
    class Thrifty(Distant):
        actions = {"x": ej.Action(by="S", bounds=(0.0, 1.0), baseline=0.5)}

        def costs(self, t, state, own, crowd):
            return {"S": 1e-3 / (1 - own.x) ** 2, "I": jnp.geomspace(2, 300, 8)}

    model = Thrifty()
    at = Instant(
        model, jnp.zeros(()), jnp.full((2, 8), 0.1), jnp.arange(2.0)[:, None] * np.geomspace(1, 1e4, 8)
    )
    x = (NASH if solve == "equilibrium" else PLANNER).solve(at)[0]
    exposure = 0.1 * np.r_[1.01, [1.02] * 6, 1.01]
    np.testing.assert_allclose(1 - x, (1e-3 / (0.3 * exposure * at.values[1])) ** 0.25, rtol=1e-9)


def test_a_cubic_cost_is_convex_although_it_has_no_curvature_at_zero():
    path = Distant().equilibrium(TS)
    assert isinstance(path._appraisal.game, LargeGame) and path.regret < 1e-6 * path.cost


def test_groups_whose_efforts_do_not_interact_make_no_saddle_and_so_are_swept():
    model = Distant(cubic=False)
    assert isinstance(pose(model, TS[::5], "planner", {}, Accuracy(1e-6, 64, None, "usual")), LargeGame)


def test_second_derivatives_batches_and_cuda():
    def cost(x):
        return FOUR.replace(beta=x[0], alpha=x[1]).equilibrium([0, 150], tolerance=1e-8).cost

    both = jax.jit(jax.jacfwd(lambda x: (jax.grad(cost)(x),) * 2, has_aux=True))
    x = jnp.array([0.3, 1.0])
    np.testing.assert_allclose(both(x)[0], central_difference(lambda x: both(x)[1], x, 1e-3), rtol=1e-3)

    batch = jax.jit(jax.vmap(jax.grad(cost)))(jnp.stack([x, -x, x.at[0].set(0.5)]))
    np.testing.assert_allclose(batch[0], both(x)[1], rtol=1e-6)
    assert np.isnan(batch[1]).all()
    np.testing.assert_allclose(batch[2], both(x.at[0].set(0.5))[1], rtol=1e-6)
    assert_lowers_for_cuda(jax.vmap(lambda beta: FOUR.replace(beta=beta).planner([0, 150]).cost), x)


def test_a_wave_through_regions_obeys_its_equations():
    """Far regions start empty, so the front is made of numbers too small for any absolute tolerance."""
    model, ts = Regions.ring(60, seeded_every=60), np.linspace(0, 300, 3001)
    path = model.equilibrium(ts)
    x = np.asarray(path["x"])

    def slopes(t, y):
        (S, I), k = y.reshape(2, -1), min(int(t * 10), 2999)
        cases = 0.3 * (1 - x[k] - (10 * t - k) * (x[k + 1] - x[k])) * S * np.asarray(model.exposure(I))
        return np.concatenate([-cases, cases - 0.1 * I])

    start = np.concatenate([path["S"][0], path["I"][0]])
    replayed = solve_ivp(slopes, (0, 300), start, rtol=1e-8, atol=1e-30, first_step=1e-3, max_step=1).y[
        :60, -1
    ]
    np.testing.assert_allclose(path["S"][-1], replayed, rtol=1e-4)
    assert path.regret < 1e-6 * path.cost


def test_a_new_length_of_times_does_not_compile_the_solver_again(caplog):
    FOUR.equilibrium(TS)
    with jax.log_compiles():
        FOUR.equilibrium(np.linspace(0, 365, 11))
    compiled = [record.message for record in caplog.records if record.message.startswith("Compiling")]
    assert any("report" in message for message in compiled)
    assert not any("equilibrium" in message for message in compiled)
