"""Nash and planner paths of `DistancingSIR`, beside SciPy's `solve_bvp` and CasADi with IPOPT."""

import jax
import jax.numpy as jnp
import numpy as np

import epijax as ej
from benchmarks.harness import duration, race, report, report_race, seconds, warm_seconds
from benchmarks.peers import nash_by_solve_bvp, planner_by_casadi

MODEL, TS, ACCURACY = ej.models.DistancingSIR(), np.linspace(0, 365, 366), 1e-6


def run():
    report("Nash path: first call, compilation included", duration(seconds(lambda: MODEL.equilibrium(TS))))
    report("planner: first call, compilation included", duration(seconds(lambda: MODEL.planner(TS))))
    nash()
    planner()
    gradient()
    scaling()


def nash():
    exact = nash_by_solve_bvp(tol=1e-10)[1].sol(TS)

    def error(S, log_I, value):
        return max(
            abs(S / exact[0] - 1).max(),
            abs(log_I - exact[1]).max(),
            abs(value - exact[2]).max() / exact[2, 0],
        )

    path = MODEL.equilibrium(TS)
    ours = error(path["S"], np.log(path["I"]), path.value("S"))
    # The loosest setting at which the peer is accurate enough.
    tol = next(
        t for t in np.geomspace(1e-4, 1e-8, 17) if error(*nash_by_solve_bvp(tol=t)[1].sol(TS)) <= ACCURACY
    )
    report("Nash path: worst relative error", f"{ours:.1e} (solve_bvp at tol={tol:.1e})", ours <= ACCURACY)
    times = race(
        lambda: MODEL.equilibrium(TS), lambda: nash_by_solve_bvp(tol=tol)[1].sol(TS), rounds=7, repeats=15
    )
    report_race("Nash path against solve_bvp, called directly", times, target=10)

    # The peer's three series, at the loosest tolerance that is accurate enough, as for the peer.
    @jax.jit
    def series(model, tolerance):
        path = model.equilibrium(TS, tolerance=tolerance)
        return path["S"], jnp.log(path["I"]), path.value("S")

    tolerance = next(t for t in np.geomspace(1e-4, 1e-8, 17) if error(*series(MODEL, t)) <= ACCURACY)
    times = race(
        lambda: series(MODEL, tolerance), lambda: nash_by_solve_bvp(tol=tol)[1].sol(TS), rounds=7, repeats=15
    )
    report_race(f"  under jit, at equal accuracy (tolerance={tolerance:.1e})", times, target=10)


def planner():
    for harm in (5.0, 20.0):
        model = MODEL.replace(harm=harm)
        exact = planner_by_casadi(2000)(harm, 0.0 if harm < 10 else 2 / 3)
        ours = abs(model.planner(TS).cost / exact - 1)
        for intervals in range(40, 1000, 20):
            solve = planner_by_casadi(intervals)

            # Like epijax, the peer must try both regimes: no distancing, and enough to hold R at one.
            def peer(solve=solve, harm=harm):
                return min(solve(harm, 0.0), solve(harm, 2 / 3))

            if abs(peer() / exact - 1) <= ACCURACY:
                break
        figure = f"{ours:.1e} (CasADi on {intervals} intervals)"
        report(f"planner, harm {harm:g}: relative error of the cost", figure, ours <= ACCURACY)
        report_race(
            f"planner, harm {harm:g}, against CasADi", race(lambda m=model: m.planner(TS), peer), target=10
        )


def gradient():
    cost = jax.jit(lambda model: model.equilibrium(TS).cost)
    slopes = jax.jit(jax.value_and_grad(cost))
    report("gradient: first call, compilation included", duration(seconds(lambda: slopes(MODEL))))
    times = race(lambda: slopes(MODEL), lambda: cost(MODEL), rounds=7, repeats=15)
    ratio = times.ours / times.peer
    figure = f"{ratio:.3g}x ({duration(times.ours)} against {duration(times.peer)}; target at most 2x)"
    report("value and gradient in all parameters, over the solve", figure, ratio <= 2)


def scaling():
    for max_intervals, tolerance in ((512, 1e-8), (2048, 4e-11), (8192, 1.5e-13)):

        def solve(model, max_intervals=max_intervals, tolerance=tolerance):
            path = model.equilibrium(TS, tolerance=tolerance, max_intervals=max_intervals)
            return path.cost, path._appraisal.solution.mesh.intervals

        compiled = jax.jit(solve).lower(MODEL).compile()
        cost, intervals = compiled(MODEL)
        each = warm_seconds(lambda compiled=compiled: compiled(MODEL)) / int(intervals)
        memory = compiled.memory_analysis().temp_size_in_bytes / max_intervals
        figure = f"{duration(each)} an interval used, {memory:.0f} bytes an interval allowed"
        report(f"Nash path on {intervals} of {max_intervals} intervals", figure, bool(np.isfinite(cost)))
