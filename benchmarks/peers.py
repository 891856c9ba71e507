"""`DistancingSIR` with one group, solved the way SciPy's and CasADi's own experts would."""

import numpy as np
from scipy.integrate import solve_bvp, solve_ivp


def nash_by_solve_bvp(
    beta=0.3, gamma=0.1, harm=5.0, alpha=1.0, discount=1e-4, i0=1e-4, horizon=365.0, tol=1e-4
):
    """The cost and the solution, from hand-derived costates and Jacobians.

    The unknowns are S, log I and a susceptible's value. The infected's value is a known constant and R is
    left out. The guess is the path on which people ignore their future risk.
    """
    infected_value = harm / (gamma + discount)

    def field(t, y):
        S, log_I, V = y
        risk = beta * np.exp(log_I)
        x = np.clip(risk * (infected_value - V) / alpha, 0, 1)
        paid = alpha * x**2 / 2 + risk * (1 - x) * (infected_value - V)
        return np.array([-risk * (1 - x) * S, beta * (1 - x) * S - gamma, discount * V - paid])

    def jacobian(t, y):
        S, log_I, V = y
        risk, loss = beta * np.exp(log_I), infected_value - V
        x = np.clip(risk * loss / alpha, 0, 1)
        free = (x > 0) & (x < 1)
        x_by_log_I, x_by_V, hazard = free * x, -1.0 * free * risk / alpha, risk * (1 - x)
        return np.array(
            [
                [-hazard, (risk * x_by_log_I - hazard) * S, risk * x_by_V * S],
                [beta * (1 - x), -beta * S * x_by_log_I, -beta * S * x_by_V],
                [0 * S, -hazard * loss, discount + hazard],
            ]
        )

    start = np.array([1 - i0, np.log(i0)])
    at_start, at_end = np.diag([1.0, 1.0, 0.0]), np.diag([0.0, 0.0, 1.0])
    myopic = solve_ivp(
        lambda t, y: field(t, (*y, 0.0))[:2], (0, horizon), start, rtol=1e-3, max_step=horizon / 30
    )
    solution = solve_bvp(
        field,
        lambda first, last: np.append(first[:2] - start, last[2]),
        myopic.t,
        np.vstack([myopic.y, 0 * myopic.t]),
        fun_jac=jacobian,
        bc_jac=lambda first, last: (at_start, at_end),
        tol=tol,
        max_nodes=100_000,
    )
    cost = (1 - i0) * solution.y[2, 0] + i0 * infected_value
    return (cost if solution.success else np.nan), solution


def planner_by_casadi(intervals, beta=0.3, gamma=0.1, alpha=1.0, discount=1e-4, i0=1e-4, horizon=365.0):
    """A function from harm and a constant guess for x to the least cost, built once and then called warm.

    Direct Hermite-Simpson collocation in S and log I, expanded to scalar graphs, with exact Hessians.
    """
    import casadi

    width, times = horizon / intervals, np.linspace(0, horizon, 2 * intervals + 1)
    harm = casadi.SX.sym("harm")
    states, x = casadi.SX.sym("states", 2, intervals + 1), casadi.SX.sym("x", 1, 2 * intervals + 1)

    def field(y, x):
        S, I = y[0, :], casadi.exp(y[1, :])
        return casadi.vertcat(
            -beta * (1 - x) * S * I, beta * (1 - x) * S - gamma
        ), alpha * x**2 / 2 * S + harm * I

    slopes, node_costs = field(states, x[::2])
    middles = (states[:, :-1] + states[:, 1:]) / 2 + width / 8 * (slopes[:, :-1] - slopes[:, 1:])
    middle_slopes, middle_costs = field(middles, x[1::2])
    defects = (
        states[:, 1:] - states[:, :-1] - width / 6 * (slopes[:, :-1] + 4 * middle_slopes + slopes[:, 1:])
    )
    weights = np.exp(-discount * times)[None, :]
    node_costs, middle_costs = node_costs * weights[:, ::2], middle_costs * weights[:, 1::2]
    cost = width / 6 * casadi.sum2(node_costs[:-1] + 4 * middle_costs + node_costs[1:])
    cost += weights[0, -1] * harm / (gamma + discount) * casadi.exp(states[1, -1])
    start = np.array([1 - i0, np.log(i0)])
    problem = {
        "x": casadi.veccat(states, x),
        "p": harm,
        "f": cost,
        "g": casadi.veccat(states[:, 0] - start, defects),
    }
    options = {
        "print_time": False,
        "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-7, "mu_strategy": "adaptive"},
    }
    solver = casadi.nlpsol("planner", "ipopt", problem, options)
    lower = np.concatenate([np.tile([0, -np.inf], intervals + 1), np.zeros(len(times))])
    upper = np.concatenate([np.tile([1, 0], intervals + 1), np.ones(len(times))])

    def solve(harm, guess):
        def free_run(t, y):
            return [-beta * (1 - guess) * y[0] * np.exp(y[1]), beta * (1 - guess) * y[0] - gamma]

        path = solve_ivp(free_run, (0, horizon), start, t_eval=times[::2]).y
        first = np.concatenate([path.T.ravel(), np.full(len(times), guess)])
        found = solver(x0=first, p=harm, lbx=lower, ubx=upper, lbg=0, ubg=0)
        return float(found["f"]) if solver.stats()["success"] else np.inf

    return solve


def random_games(count, seed=0):
    """Parameters of `DistancingSIR` and a horizon, over the ranges that the solvers are meant to cover."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        r0, gamma, horizon = rng.uniform(0.5, 10), rng.uniform(0.05, 0.5), rng.uniform(50, 1000)
        harm, i0 = 10 ** rng.uniform(-2, 2), 10 ** rng.uniform(-8, -2)
        yield {"beta": r0 * gamma, "gamma": gamma, "harm": harm, "i0": i0}, horizon
