"""Models in discrete time, against plain loops, SciPy, finite differences and their continuous twins."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import epijax as ej
from epijax._engine.accounts import costs_by_compartment
from tests.checks import approx, assert_lowers_for_cuda, central_difference

WEEKS = 40
TS = np.arange(WEEKS + 1.0)


class Weekly(ej.DiscreteModel):
    beta: float = 1.0
    gamma: float = 0.4
    waning: float = 0.0
    harm: float = 2.0
    alpha: float = 1.0
    level: float = 0.0  # paid by everyone, whatever they do
    born: float = 0.0
    subsidy: ej.Schedule = ej.Schedule(TS, 0 * TS)
    discount: float = 0.01
    i0: float = 0.001
    immune: float = 0.0

    compartments = ("S", "I", "R")
    actions = {"x": ej.Action(by="S", bounds=(0.0, 1.0))}

    def initial(self):
        return {"S": 1 - self.i0 - self.immune, "I": self.i0, "R": self.immune}

    def rates(self, t, state, own, crowd):
        infection = self.beta * (1 - own.x) * jnp.mean(state.I)
        return {("S", "I"): infection, ("I", "R"): self.gamma, ("R", "S"): self.waning}

    def births(self, t, state):
        return {"S": self.born}

    def costs(self, t, state, own, crowd):
        return {"S": self.alpha * own.x**2 / 2 + self.level, "I": self.harm + self.level, "R": self.level}

    def transfers(self, t, state, own, crowd):
        return {"S": self.subsidy(t) * own.x}

    def terminal_costs(self, state):
        return {"I": self.harm / self.gamma}


def by_loop(model, x, price=lambda x: x**2 / 2, jabs=False):
    """The compartments, the cost and the private values when susceptibles choose `x`, which may be complex.

    With `jabs` it is the share who are vaccinated, and otherwise the share of contacts that they avoid.
    """
    names = ["beta", "gamma", "waning", "harm", "born", "i0"]
    beta, gamma, waning, harm, born, i0 = (float(getattr(model, name)) for name in names)
    wait, sizes = np.exp(-float(model.discount)), [np.array([1 - i0, i0, 0])]
    moves, costs = [], [np.array([price(each), harm, 0]) for each in x]
    for each in x:
        risk, shots = beta * sizes[-1][1] * (1 if jabs else 1 - each), each * jabs
        of_susceptibles = [1 - risk - shots, risk, shots]
        moves.append(np.array([of_susceptibles, [0, 1 - gamma, gamma], [waning, 0, 1 - waning]]))
        sizes.append(sizes[-1] @ moves[-1] + [born, 0, 0])
    values = [np.array([0, harm / gamma, 0])]
    cost = sum(
        wait**t * size @ paid for t, (size, paid) in enumerate(zip(sizes, costs + values, strict=True))
    )
    for move, paid in zip(moves[::-1], costs[::-1], strict=True):
        values.append(paid + wait * move @ values[-1])
    return np.array(sizes), cost, np.array(values[::-1])


def states(path):
    return np.stack([path[name] for name in "SIR"], axis=1)


def test_a_simulation_is_the_plain_loop():
    model, x = Weekly(waning=0.05, born=0.01), ej.Schedule([0, 10, 20], [0, 0.5, 0.1])
    path = model.simulate(TS, {"x": x})
    sizes, cost, values = by_loop(model, np.asarray(x(TS[:-1])))
    np.testing.assert_allclose(states(path), sizes, rtol=1e-12)
    np.testing.assert_allclose(path.value("S"), values[:, 0], rtol=1e-12)
    np.testing.assert_allclose(path.flow("I", "R")[1:], 0.4 * np.cumsum(sizes[:-1, 1]), rtol=1e-12)
    assert path.cost == approx(cost, rel=1e-12) and path.flow(None, "S")[-1] == approx(0.4)
    assert path.regret > 0.01
    assert model.reproduction_number() == approx(2.5)
    np.testing.assert_allclose(path.reproduction_number(), 2.5 * sizes[:, 0] * (1 - x(TS)), rtol=1e-9)


@pytest.mark.parametrize(
    "changes", [{}, {"waning": 0.05, "born": 0.01}, {"harm": 60.0}, {"beta": 0.2}, {"i0": 0.0}]
)
def test_in_equilibrium_each_action_is_a_best_response(changes):
    model = Weekly(**changes)
    path = model.equilibrium(TS)
    sizes, cost, values = by_loop(model, np.asarray(path["x"][:-1]))
    best = model.beta * sizes[:-1, 1] * np.exp(-0.01) * (values[1:, 1] - values[1:, 0])
    np.testing.assert_allclose(path["x"][:-1], np.clip(best, 0, 1), rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(states(path), sizes, rtol=1e-7)
    np.testing.assert_allclose(path.value("S"), values[:, 0], rtol=1e-7, atol=1e-12)
    assert path.cost == approx(cost, rel=1e-8) and path.regret < 1e-10


def least_cost(loop, start, most=1.0, room=None):
    """SciPy's minimum of the cost in `loop(x)`, where `room(x, sizes)` may not be negative."""
    slopes = lambda f: lambda x: np.array([f(x + 1e-30j * e).imag / 1e-30 for e in np.eye(len(x))]).T
    cost, spare = lambda x: loop(x)[1], lambda x: room(x, loop(x)[0])
    return minimize(
        cost,
        start,
        jac=slopes(cost),
        method="SLSQP",
        bounds=[(0, most)] * len(start),
        constraints={"type": "ineq", "fun": spare, "jac": slopes(spare)} if room else (),
        options={"ftol": 1e-13, "maxiter": 300},
    )


@pytest.mark.parametrize(("harm", "start"), [(2.0, 0.0), (10.0, 0.6)])
def test_the_planner_finds_the_cheaper_regime(harm, start):
    model = Weekly(harm=harm, i0=0.01, born=0.002)
    path, best = model.planner(TS[:21]), least_cost(partial(by_loop, model), np.full(20, start))
    assert path.cost == approx(best.fun, rel=1e-8)
    np.testing.assert_allclose(path["x"][:-1], best.x, atol=1e-4)


class Matching(ej.DiscreteModel):
    """The well and the ill each choose how much to go out. Infection is written as in textbooks."""

    beta: float = 1.5
    i0: float = 0.002

    compartments = ("S", "I")
    actions = {name: ej.Action(by=by, bounds=(0.01, 1), baseline=1) for name, by in ("aS", "bI")}

    def initial(self):
        return {"S": 1 - self.i0, "I": self.i0}

    def rates(self, t, state, own, crowd):
        return {("S", "I"): 1 - jnp.exp(-self.beta * own.a * crowd.b * state.I), ("I", None): 0.8}

    def costs(self, t, state, own, crowd):
        return {"S": own.a - 1 - jnp.log(own.a), "I": own.b - 1 - jnp.log(own.b) + 5}


def test_rounding_does_not_stop_a_planner_who_all_but_ends_an_epidemic():
    def loop(actions, beta, i0):
        S, I, cost = 1 - i0, i0, 0
        for a, b in actions.reshape(-1, 2):
            cost += S * (a - 1 - np.log(a)) + I * (b - 1 - np.log(b) + 5)
            cases = -S * np.expm1(-beta * a * b * I)
            S, I = S - cases, 0.2 * I + cases
        return cost

    for beta, i0 in ((1.5, 2e-3), (2.5, 1e-7), (0.9, 1e-5)):
        path = Matching(beta, i0).planner(range(61))
        best = np.stack([path["a"][:-1], path["b"][:-1]], axis=1).ravel()
        assert path["I"].min() < 1e-18 and path.cost == approx(loop(best, beta, i0), rel=1e-7)
        relative = lambda x, beta=beta, i0=i0, path=path: loop(x, beta, i0) / float(path.cost)
        assert minimize(relative, best, bounds=[(0.01, 1)] * 120, options={"maxiter": 5}).fun > 1 - 1e-7


def test_cases_grow_back_from_below_the_rounding_error_of_one():
    path = Matching(i0=1e-30).simulate([0, 100])
    assert path["I"][-1] == approx(1e-30 * 1.7**100, rel=1e-6)


def test_the_pigouvian_subsidy_makes_the_plan_an_equilibrium():
    planned = Weekly().planner(TS)
    subsidised = Weekly(subsidy=ej.Schedule(TS, planned.pigouvian_subsidy("x"))).equilibrium(TS)
    np.testing.assert_allclose(subsidised["x"], planned["x"], atol=1e-7)
    assert planned.cost < Weekly().equilibrium(TS).cost and planned.regret > 1e-3


@pytest.mark.parametrize("call", ["equilibrium", "planner"])
def test_a_large_constant_in_every_cost_changes_no_choice(call):
    plain, raised = (getattr(Weekly(level=level), call)(TS) for level in (0.0, -1e5))
    np.testing.assert_allclose(raised["x"], plain["x"], atol=1e-6)


def test_derivatives_match_finite_differences():
    outputs = lambda path: jnp.stack([path.cost, path["I"][12], path["x"][14]])
    f = lambda p: outputs(Weekly(beta=p[0], harm=p[1], discount=p[2]).equilibrium(TS, tolerance=1e-10))
    point = np.array([1.0, 30.0, 0.01])
    both = jax.jit(jax.jacfwd(lambda p: (jax.jacrev(f)(p),) * 2, has_aux=True))
    hessian, gradient = both(point)
    np.testing.assert_allclose(gradient, central_difference(f, point), rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(hessian, central_difference(lambda p: both(p)[1], point), rtol=1e-4, atol=1e-7)


def test_sensitivities_and_sweeps():
    model, peak = Weekly(), lambda model: model.equilibrium(TS)["I"].max()
    slopes = ej.sensitivity(peak, model)
    for name in ("beta", "harm", "discount"):
        moved = lambda value, name=name: peak(model.replace(**{name: value}))
        assert slopes[name] == approx(central_difference(moved, getattr(model, name)), rel=1e-5)
    swept = ej.sweep(peak, model, grid={"harm": [2.0, 5.0]})
    np.testing.assert_allclose(swept["value"], [peak(model), peak(model.replace(harm=5.0))], rtol=1e-9)


def test_times_may_be_traced_and_a_failure_stays_in_its_member():
    solve = lambda beta, last: Weekly(beta=beta).equilibrium(jnp.stack([0 * last, last]))
    betas, lasts = jnp.array([1.0, 1.0, 1.0, 1.0, -1.0]), jnp.array([40, 20, 20.5, 5000, 40])
    paths = jax.jit(jax.vmap(solve))(betas, lasts)
    expected = ["OK", "OK", "INVALID_TIMES", "TOO_MANY_PERIODS", "NEGATIVE_RATE"]
    assert [ej.Status(int(code)).name for code in paths.status] == expected
    np.testing.assert_allclose(paths.cost[:2], [Weekly().equilibrium(ts).cost for ts in (TS, TS[:21])])
    assert np.isnan(paths.cost[2:]).all() and np.isnan(paths["I"][2:]).all()
    assert_lowers_for_cuda(lambda beta: Weekly(beta=beta).equilibrium(TS).cost, 1.0)


def test_ever_shorter_periods_converge_to_continuous_time():
    limit = ej.models.DistancingSIR(discount=0.0, i0=0.01).equilibrium([0, 60]).cost

    def cost(length):
        per_period = {"beta": 0.3 * length, "gamma": 0.1 * length, "harm": 5 * length, "alpha": length}
        return (
            Weekly(**per_period, discount=0.0, i0=0.01).equilibrium([0, 60 / length], max_periods=1024).cost
        )

    errors = np.array([cost(length) for length in (1 / 4, 1 / 8, 1 / 16)]) - limit
    np.testing.assert_allclose(errors[:-1] / errors[1:], 2, rtol=0.02)
    assert abs(2 * errors[2] - errors[1]) < 1e-5 * limit


def test_many_like_groups_act_as_one():
    """These are too many to factor."""
    many, one = Weekly(i0=np.full(30, 0.001)), Weekly()
    cost = lambda model, harm: model.replace(harm=harm).equilibrium(TS).cost
    value, slope = jax.jit(jax.value_and_grad(cost, argnums=1))(many, 2.0)
    assert value == approx(30 * cost(one, 2.0), rel=1e-8)
    assert slope == approx(30 * central_difference(lambda harm: cost(one, harm), 2.0), rel=1e-6)
    assert many.planner(TS).cost == approx(30 * one.planner(TS).cost, rel=1e-8)


def test_shared_and_tied_actions_leave_no_regret():
    class Unaware(Weekly):
        actions = {"x": ej.Action(by=("S", "I"), bounds=(0.0, 1.0), tied=(0, 0, 1))}

        def costs(self, t, state, own, crowd):
            return {"S": own.x**2 / 2, "I": own.x**2 / 2 + self.harm}

    model = Unaware(i0=np.full(3, 0.001), harm=np.array([1.0, 4.0, 2.0]))
    path = model.equilibrium(TS)
    np.testing.assert_allclose(path["x"][:, 0], path["x"][:, 1], atol=1e-12)
    assert path.regret < 1e-9 < 1e-3 < model.simulate(TS).regret


def test_a_steady_state_is_where_a_long_path_stays():
    model = Weekly(waning=0.05, discount=0.1)
    state, path = model.steady_state(), model.equilibrium(np.arange(0, 1001, 25), max_periods=1024)
    for name in ("S", "I", "x"):
        assert state[name] == approx(path[name][20], rel=1e-6)
    assert state.value("S") == approx(path.value("S")[20], rel=1e-6)


def test_with_no_actions_every_path_is_the_simulated_one():
    class Plain(ej.DiscreteModel):
        compartments = ("I", "R")

        def initial(self):
            return {"I": 1.0}

        def rates(self, t, state, own, crowd):
            return {("I", "R"): 0.5}

        def costs(self, t, state, own, crowd):
            return {"I": 1.0}

    for path in (Plain().equilibrium(range(3, 7)), Plain().planner(range(3, 7))):
        assert path.cost == 1.75 and path["I"][-1] == 0.125 and path.regret == 0
    assert costs_by_compartment(path) == {"I": 1.75, "R": 0}


class Campaigns(Weekly):
    def pulses(self):
        return [ej.Pulse(3, {(None, "I"): 0.01}), ej.Pulse([0, 12, WEEKS], {("S", "R"): 0.25})]


def test_a_pulse_acts_at_the_start_of_its_period():
    path = Campaigns(i0=0.0).equilibrium(TS)
    np.testing.assert_allclose([path["S"][0], path["I"][2], path["I"][3]], [0.75, 0, 0.01])
    np.testing.assert_allclose(states(path).sum(axis=1), 1 + path.flow(None, "I"))
    given = Campaigns(i0=0.0).simulate(TS, {"x": ej.Schedule(TS, path["x"])})
    np.testing.assert_allclose(states(given), states(path), rtol=1e-7)
    ahead = np.exp(-0.01) * (path.value("I")[12] - 0.75 * path.value("S")[12])
    assert path["x"][11] == approx(path["I"][11] * ahead, rel=1e-7) and path.regret < 1e-10


class Closures(Weekly):
    def triggers(self, t, state):
        return {"closed": ej.Trigger(on=state.I - 0.05, off=0.01 - state.I)}

    def rates(self, t, state, own, crowd):
        return {("S", "I"): (1 - 0.9 * state.closed) * state.I, ("I", "R"): self.gamma}


def test_a_trigger_switches_in_the_first_period_past_its_threshold():
    path, closed, expected = Closures().simulate(TS), False, []
    for cases in path["I"]:
        closed = cases >= 0.01 if closed else cases > 0.05
        expected.append(closed)
    assert path["closed"].tolist() == expected and 0 < sum(expected) < WEEKS
    np.testing.assert_allclose(
        np.diff(path.flow("S", "I")), ((1 - 0.9 * path["closed"]) * path["I"] * path["S"])[:-1]
    )
    with pytest.raises(ValueError, match="equilibrium cannot follow triggers"):
        Closures().equilibrium(TS)


def test_news_is_a_new_plan_from_the_state_reached():
    model, variant = Weekly(), Weekly(beta=1.5)
    path, before = model.equilibrium(TS, news=[(12, variant)]), model.equilibrium(TS)
    resumed = variant.replace(i0=before["I"][12], immune=before["R"][12])
    after = resumed.equilibrium(TS[12:])
    np.testing.assert_allclose(path["x"], np.append(before["x"][:12], after["x"]), rtol=1e-7)
    paid = np.exp(-0.01 * TS) * (before["S"] * before["x"] ** 2 / 2 + 2 * before["I"])
    assert path.cost == approx(paid[:12].sum() + np.exp(-0.12) * after.cost, rel=1e-9)
    unchanged = Campaigns().simulate(TS, news=[(12, Campaigns())])
    np.testing.assert_allclose(unchanged.flow("S", "R"), Campaigns().simulate(TS).flow("S", "R"), rtol=1e-12)


def test_the_horizon_may_lie_beyond_the_report():
    model = Weekly(waning=0.05, discount=0.05)
    long = model.equilibrium(np.arange(0, 1001, 25), max_periods=1024)
    for horizon in (1000, jnp.inf):
        path = model.equilibrium([0, 25], horizon=horizon, max_periods=1024)
        assert path.cost == approx(long.cost, rel=1e-6) and path["x"][1] == approx(long["x"][1], rel=1e-6)
        assert path.value("I")[1] == approx(long.value("I")[1], rel=1e-6)


class Hospitals(Weekly):
    ceiling: float = 0.06
    most: float = 1.0

    def planner_constraints(self, t, state, crowd):
        return {"beds": state.I - self.ceiling, "effort": state.S * crowd.x - self.most}


def test_the_planner_keeps_to_its_constraints():
    model, ts = Hospitals(harm=0.5, i0=0.01, most=0.42), TS[:21]
    path = model.planner(ts)
    room = lambda x, sizes: np.append(0.06 - sizes[1:, 1], 0.42 - sizes[:-1, 0] * x)
    best = least_cost(partial(by_loop, model), np.full(20, 0.3), room=room)
    assert path.cost == approx(best.fun, rel=1e-7)
    assert path["I"].max() == approx(0.06, rel=1e-8) and (path["S"] * path["x"]).max() == approx(
        0.42, rel=1e-8
    )
    cost = lambda limits: model.replace(ceiling=limits[0], most=limits[1]).planner(ts).cost
    limits = np.array([0.06, 0.42])
    np.testing.assert_allclose(jax.jit(jax.grad(cost))(limits), central_difference(cost, limits), rtol=1e-4)
    with pytest.raises(ej.SolveError, match="'beds'") as failure:
        model.replace(ceiling=0.005, most=1.0).planner(ts)
    assert failure.value.status == ej.Status.INFEASIBLE


def test_a_planner_who_would_cross_a_jump_is_refused():
    class Overflow(Weekly):
        def costs(self, t, state, own, crowd):
            return {"S": own.x**2 / 2, "I": jnp.where(state.I > 0.1, 1.0, 0.5)}

    with pytest.raises(ej.SolveError, match="jump in the cost of I") as failure:
        Overflow().planner(TS)
    assert failure.value.status == ej.Status.NOT_SMOOTH


class Vaccine(Weekly):
    """Doses arrive from week 3. When more are offered than people want, they sell at the `least_price`."""

    supply: ej.Schedule = ej.Schedule(TS, np.where(TS < 3, 0, 0.01))
    least_price: float = 0.0

    actions = {"v": ej.Action(by="S", bounds=(0.0, 0.3))}
    market_prices = {"price": 0.0}

    def market_clearing(self, t, state, crowd):
        return {"price": jnp.minimum(crowd.price - self.least_price, self.supply(t) - state.S * crowd.v)}

    def rates(self, t, state, own, crowd):
        return {("S", "I"): self.beta * state.I, ("S", "R"): own.v, ("I", "R"): self.gamma}

    def costs(self, t, state, own, crowd):
        return {"S": 20 * own.v**2, "I": self.harm}

    def transfers(self, t, state, own, crowd):
        return {"S": -crowd.price * own.v}


def test_a_scarce_vaccine_has_a_price_only_while_it_is_scarce():
    path = Vaccine().equilibrium(TS)
    spare, price = Vaccine().supply(TS) - path["S"] * path["v"], path["price"]
    np.testing.assert_allclose(np.minimum(spare, price), 0, atol=1e-10)
    worth = np.exp(-0.01) * (path.value("S") - path.value("R"))[1:]
    np.testing.assert_allclose(price[3:-1], (worth - 40 * path["v"][:-1])[3:], atol=1e-8)
    assert price[5] > 1 and spare[30] > 0.005 and path.regret < 1e-9


def test_a_planner_treats_a_fixed_supply_as_a_constraint():
    priced, supply = Vaccine().planner(TS), np.asarray(Vaccine().supply(TS[:-1]))
    loop = partial(by_loop, Vaccine(), price=lambda v: 20 * v**2, jabs=True)
    rationed = least_cost(loop, supply / 2, 0.3, room=lambda v, sizes: supply - sizes[:-1, 0] * v)
    assert priced.cost == approx(rationed.fun, rel=1e-8)
    np.testing.assert_allclose(priced["v"][:-1], rationed.x, atol=1e-6)
    cost = lambda doses: Vaccine(supply=ej.Schedule(TS, doses)).planner(TS).cost
    doses, week = np.asarray(Vaccine().supply(TS)), TS == 5
    saving = -central_difference(lambda extra: cost(doses + extra * week), 0.0) * np.exp(0.05)
    assert priced["price"][5] == approx(saving, rel=1e-5)


def test_a_market_that_cannot_clear_is_named():
    glut = Vaccine(supply=ej.Schedule(TS, 0.03 + 0 * TS), least_price=-1e300)
    with pytest.raises(ej.SolveError, match=r"market for 'price' cannot clear at t = \d\d\.") as failure:
        glut.equilibrium(TS)
    assert failure.value.status == ej.Status.NOT_CLEARED


class Linear(Weekly):
    """The action is a vaccine or, if `jabs` is zero, distancing."""

    jabs: float = 1.0
    most: float = 0.1

    @property
    def actions(self):
        return {"x": ej.Action(by="S", bounds=(0.0, self.most))}

    def rates(self, t, state, own, crowd):
        infection = self.beta * (1 - own.x * (1 - self.jabs)) * state.I
        return {("S", "I"): infection, ("S", "R"): self.jabs * own.x, ("I", "R"): self.gamma}

    def costs(self, t, state, own, crowd):
        return {"S": self.alpha * own.x, "I": self.harm}


def test_with_a_linear_cost_people_mix_only_where_they_are_indifferent():
    model = Linear(alpha=2.0, i0=0.01)
    x = np.asarray(model.equilibrium(TS)["x"][:-1])
    values = by_loop(model, x, lambda x: 2 * x, jabs=True)[2]
    slope = 2 + np.exp(-0.01) * (values[1:, 2] - values[1:, 0])
    np.testing.assert_allclose(x, np.clip(x - slope, 0, 0.1), atol=1e-8)
    assert np.any((x > 0.001) & (x < 0.099))
    cost = lambda alpha: model.replace(alpha=alpha).equilibrium(TS).cost
    assert jax.jit(jax.grad(cost))(2.0) == approx(central_difference(cost, 2.0), rel=1e-5)


def test_linear_distancing_alternates_or_is_refused():
    model = Linear(jabs=0.0, most=1.0, alpha=0.1, harm=5.0)
    x = np.asarray(model.equilibrium(TS)["x"][:-1])
    sizes, _, values = by_loop(model, x, lambda x: 0.1 * x)
    slope = 0.1 - sizes[:-1, 1] * np.exp(-0.01) * (values[1:, 1] - values[1:, 0])
    np.testing.assert_allclose(x, np.clip(x - slope, 0, 1), atol=1e-8)
    assert np.sum(abs(np.diff(x)) == 1) > 10
    hard = model.replace(beta=0.96, gamma=0.3918, harm=23.0, alpha=0.5243, i0=1e-5, discount=0.001)
    with pytest.raises(ej.SolveError, match="the cost of x is linear"):
        hard.equilibrium(np.linspace(0, 240, WEEKS + 1))


def test_a_planner_with_a_linear_cost_keeps_to_a_ceiling():
    class Capped(Linear):
        def planner_constraints(self, t, state, crowd):
            return {"beds": state.I - 0.06}

    model = Capped(jabs=0.0, most=1.0, harm=0.1, i0=0.01)
    path, loop = model.planner(TS[:21]), partial(by_loop, model, price=lambda x: x)
    # The problem has local minima, at which SciPy may stop.
    room, starts = (
        lambda x, sizes: 0.06 - sizes[1:, 1],
        [np.zeros(20), np.full(20, 0.3), np.asarray(path["x"][:-1])],
    )
    best = min((least_cost(loop, start, room=room) for start in starts), key=lambda found: found.fun)
    assert path.cost == approx(best.fun, rel=1e-7) and path["I"].max() == approx(0.06, rel=1e-7)
    np.testing.assert_allclose(path["x"][:-1], best.x, atol=1e-4)


class HalfWay(Weekly):
    def pulses(self):
        return [ej.Pulse(2.5, {("S", "R"): 0.1})]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Weekly().simulate([0, 2.5]), "ts must be whole numbers of periods, not 2.5"),
        (lambda: Weekly().equilibrium(TS, horizon=50.5), "must be whole"),
        (lambda: Weekly().equilibrium(TS, news=[(2.5, Weekly())]), "dates of news must be whole"),
        (lambda: HalfWay().simulate(TS), "dates of pulses must be whole"),
        (lambda: Weekly(gamma=1.2).simulate(TS), "shares that leave I sum to 1.2 at t = 0"),
        (lambda: Weekly(gamma=1.2).equilibrium(TS), "shares that leave I sum to 1.2 at t = 0"),
        (lambda: Weekly(gamma=1.2).reproduction_number(), "shares that leave I sum to 1.2"),
        (lambda: Weekly(beta=5.0).simulate(TS), r"shares that leave S sum to [\d.]+ at t = 4"),
        (lambda: Weekly(waning=-0.1).simulate(TS), "the rate R -> S is negative"),
        (lambda: Weekly().simulate(TS, {"x": 2.0}), "must stay within its bounds"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_cases_that_underflow_are_zero_unless_they_grow_back():
    ts = np.arange(0, 1001, 25)
    assert Weekly(beta=0.0, gamma=0.9).simulate(ts)["I"][-1] == 0
    with pytest.raises(ej.SolveError, match="underflowed"):
        Weekly(beta=3.0, gamma=0.9).simulate(ts, {"x": ej.Schedule([0, 400], [1, 0.2])})
