"""Equilibrium and planner paths against reference figures, SciPy and regret."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import simpson, solve_ivp

import epijax as ej
from benchmarks.peers import nash_by_solve_bvp, random_games
from tests.checks import approx
from tests.engine.declared import Endemic, Unaware

# One shape throughout, so that each solve compiles once.
TS = np.linspace(0, 365, 7301)
GAME = ej.models.DistancingSIR()
TWO_GROUPS = GAME.replace(sizes=(0.75, 0.25), harm=(1, 12), contacts=((1, 0.2), (0.6, 0.5)))


def totals(series):
    return np.asarray(series).reshape(len(TS), -1).sum(axis=1)


@pytest.mark.parametrize(
    ("model", "solve", "expected", "digits"),
    [
        (GAME, "equilibrium", (41.180921, 0.127690, 0.264126), 6),
        (GAME.replace(harm=20), "equilibrium", (127.342637, 0.026372, 0.519964), 6),
        (GAME, "planner", (39.256585, 0.191467, 0.321070), 6),
        (GAME.replace(harm=10), "planner", (68.9275, 0.1315, 0.5138), 4),
        (GAME.replace(harm=20), "planner", (74.8127, 0.0043, 0.9868), 4),
        (TWO_GROUPS, "equilibrium", (26.239274, 0.214289, 0.201838), 6),
        (TWO_GROUPS, "planner", (21.796556, 0.245707, 0.247389), 6),
    ],
)
def test_reference_figures(model, solve, expected, digits):
    path = getattr(model, solve)(TS)
    found = path.cost, totals(path["I"]).max(), totals(path["S"])[-1]
    np.testing.assert_allclose(found, expected, rtol=0, atol=10.0**-digits)


def test_the_planner_switches_to_suppression_when_it_is_cheaper():
    mitigating, suppressing = GAME.replace(harm=10).planner(TS), GAME.replace(harm=11).planner(TS)
    assert mitigating["S"][-1] < 0.6 < suppressing["S"][-1]
    assert suppressing.cost == approx(73.25, abs=0.005)  # mitigation would cost 73.36


def test_a_regime_that_runs_out_of_mesh_does_not_leave_the_dearer_one_to_win():
    for model in (GAME.replace(harm=10.9), GAME.replace(harm=11)):
        least = model.planner(TS).cost
        for tolerance in np.geomspace(1e-8, 1e-12, 9):
            try:
                assert model.planner(TS, tolerance=tolerance, max_intervals=2048).cost == approx(least)
            except ej.SolveError as error:
                assert error.status == ej.Status.INACCURATE


def test_a_group_that_isolates_until_its_cases_all_but_vanish():
    model = TWO_GROUPS.replace(beta=1.6, gamma=0.2, harm=(10, 300))
    path = model.equilibrium(TS, max_intervals=2048)
    assert path.regret < 1e-6 * path.cost
    assert path["I"].min() >= 0
    chosen, sizes = np.asarray(path["x"]), np.asarray(model.sizes)

    def field(t, y):
        x = np.array([np.interp(t, TS, column) for column in chosen.T])
        cases = 1.6 * (1 - x) * y[:2] * (np.asarray(model.contacts) @ (y[2:] / sizes))
        return np.append(-cases, cases - 0.2 * y[2:])

    replayed = solve_ivp(field, (0, 365), np.append(path["S"][0], path["I"][0]), rtol=1e-6, max_step=0.5)
    np.testing.assert_allclose(path["S"][-1], replayed.y[:2, -1], rtol=2e-3)


def test_a_bound_binds_exactly():
    assert TWO_GROUPS.equilibrium(TS)["x"].max(axis=0)[1] == 1


@pytest.mark.parametrize("changes", [{}, {"i0": 1e-12}, {"harm": 60.0, "beta": 0.8, "discount": 0.0}])
def test_the_whole_nash_path_agrees_with_scipy(changes):
    cost, peer = nash_by_solve_bvp(**changes, tol=1e-9)
    path, (S, log_I, value) = GAME.replace(**changes).equilibrium(TS), peer.sol(TS)
    assert path.cost == approx(cost, rel=1e-7)
    np.testing.assert_allclose(path["S"], S, rtol=1e-6)
    np.testing.assert_allclose(path["I"], np.exp(log_I), rtol=2e-6)
    np.testing.assert_allclose(path.value("S"), value, atol=1e-6 * cost)
    np.testing.assert_allclose(path.flow("I", "R")[1:], path["R"][1:], rtol=2e-6, atol=1e-8)


def test_regret_tells_an_equilibrium_from_the_planners_path():
    nash, planned = GAME.equilibrium(TS), GAME.planner(TS)
    assert nash.regret < 1e-6 * nash.cost

    # The best response to the planner's epidemic, by hand.
    ill, log_I = 5 / (0.1 + 1e-4), np.log(planned["I"])

    def best_value(t, value):
        at_stake = 0.3 * np.exp(np.interp(t, TS, log_I)) * (ill - value)
        x = np.clip(at_stake, 0, 1)
        return 1e-4 * value - x**2 / 2 - at_stake * (1 - x)

    best = solve_ivp(best_value, (365, 0), [0.0], rtol=1e-8, atol=1e-10).y[0, -1]
    assert planned.regret == approx(planned.cost - (1 - 1e-4) * best - 1e-4 * ill, rel=1e-4)
    assert planned.regret > 1


def test_the_pigouvian_subsidy_makes_the_planners_path_an_equilibrium():
    planned = GAME.planner(TS)
    subsidy = ej.Schedule(TS[::10], planned.pigouvian_subsidy("x")[::10], kind="linear")
    nash = GAME.replace(subsidy=subsidy).equilibrium(TS)
    assert nash.cost == approx(planned.cost, rel=1e-6)
    np.testing.assert_allclose(nash["x"], planned["x"], atol=1e-3)


def test_random_games_solve_and_the_planner_never_does_worse():
    for parameters, horizon in random_games(40):
        model, ts = GAME.replace(**parameters), TS * horizon / 365
        nash = model.equilibrium(ts)
        assert nash.regret < 1e-6 * nash.cost, parameters
        assert model.planner(ts).cost <= nash.cost * (1 + 1e-7), parameters


@pytest.mark.parametrize("solve", ["equilibrium", "planner"])
def test_corners(solve):
    def solved(horizon=365, **changes):
        return getattr(GAME.replace(**changes), solve)(TS * horizon / 365)

    for path in (solved(i0=0), solved(i0=0, beta=5, horizon=1000), solved(harm=0)):
        assert path.cost == 0
        assert np.all(abs(path["x"]) < 1e-50)
    first_cases = 1e-4 * 5 / (0.1 + 1e-4)
    assert solved(beta=0).cost == approx(first_cases, rel=1e-6)
    assert solved(alpha=0).cost == approx(first_cases, rel=1e-6)
    assert solved(i0=1).cost == approx(1e4 * first_cases, rel=1e-6)
    assert solved(horizon=5000).cost == approx(solved(horizon=8000).cost, rel=1e-4)


def test_a_shared_action_a_logarithm_and_a_dated_vaccine():
    model = Unaware()
    path = model.equilibrium(TS)
    assert path.regret < 1e-6 * path.cost
    assert np.all(path["jab"][TS < 60] == 0)
    assert path["jab"].max() == 0.02

    activities, jabs = np.asarray(path["activity"]), np.asarray(path["jab"])[TS > 60]

    def field(t, y):
        S, E, I = y
        activity, jab = np.interp(t, TS, activities), np.interp(t, TS[TS > 60], jabs)
        infections = 0.5 * activity * (0.5 * activity * E + I) * S
        return [-infections - jab * S * (t > 60), infections - 0.25 * E, 0.25 * E - 0.151 * I]

    replayed = solve_ivp(field, (0, 365), [0.999, 0, 0.001], t_eval=TS, rtol=1e-7, atol=1e-20).y
    np.testing.assert_allclose([path[name][1:] for name in "SEI"], replayed[:, 1:], rtol=1e-3)

    planned = model.planner(TS)
    assert planned.cost < 0.8 * path.cost
    restraint = planned["activity"] - 1 - jnp.log(planned["activity"])
    paid = (
        restraint * (planned["S"] + planned["E"])
        + 200 * planned["jab"] ** 2 * planned["S"]
        + 8 * planned["I"]
    )
    assert planned.cost == approx(simpson(np.exp(-1e-3 * TS) * paid, x=TS), rel=1e-4)


def test_a_long_path_with_births_reaches_the_steady_state_and_seasons_move_it():
    model = Endemic(discount=0.01)
    path, rest = model.equilibrium(10 * TS), model.steady_state()
    for name in ("S", "I", "x"):
        assert path[name][3650] == approx(rest[name], rel=1e-5)
    assert path.value("S")[3650] == approx(rest.value("S"), rel=1e-5)
    np.testing.assert_allclose(path.flow(None, "S"), 1e-4 * path.ts, rtol=1e-6, atol=1e-12)

    seasonal = model.replace(seasonality=0.3).equilibrium(10 * TS)
    np.testing.assert_allclose(seasonal["I"][2920:3650], seasonal["I"][3650:4380], rtol=1e-4)
    assert np.ptp(seasonal["I"][2920:3650]) > 0.01


def test_a_path_prints_tabulates_and_plots():
    path = TWO_GROUPS.equilibrium(TS)
    frame = path.to_frame()
    assert list(frame) == ["S[0]", "S[1]", "I[0]", "I[1]", "R[0]", "R[1]", "x[0]", "x[1]"]
    np.testing.assert_array_equal(frame["I[1]"], path["I"][:, 1])
    assert "26.2393" in str(path)
    assert str(path.status) == "ok"
    assert [axes.get_ylabel() for axes in path.plot().axes] == ["population", "action"]
    with pytest.raises(ValueError, match="'Q'"):
        path["Q"]
    with pytest.raises(ValueError, match="R -> S"):
        path.flow("R", "S")


def test_a_new_number_does_not_recompile(caplog):
    GAME.equilibrium(TS)
    with jax.log_compiles():
        GAME.replace(beta=1, harm=np.float32(3)).equilibrium(TS / 2, tolerance=1e-7)
        GAME.equilibrium(TS, tolerance=np.float64(1e-7))
    assert not [record for record in caplog.records if "equilibrium" in record.getMessage()]
