"""Sweeps through `ej.sweep`, against loops and batches written by hand.

Every method runs at the loosest of its settings that is within 1e-6 of a reference. A slow peer is timed
on an evenly spread part of the same points.
"""

import functools
import tempfile

import numpy as np
from scipy.optimize import brentq

import epijax as ej
from benchmarks import bench_endemic as endemic
from benchmarks.harness import (
    Race,
    duration,
    peak_megabytes,
    race,
    report,
    report_race,
    seconds,
    warm_seconds,
)
from benchmarks.peers import nash_by_solve_bvp

ACCURACY = 1e-6
TOLERANCES = [10 ** (-k / 2) for k in range(6, 23)]


def spread(grid, count):
    """Indices of `count` points of a grid, corners included, and the points as rows."""
    points = np.stack(np.meshgrid(*grid.values(), indexing="ij"), axis=-1).reshape(-1, len(grid))
    row = len(list(grid.values())[-1])
    inner = np.random.default_rng(0).choice(len(points), count - 4, replace=False)
    indices = np.sort(np.append(inner, [0, row - 1, len(points) - row, len(points) - 1]))
    return indices, points[indices]


def is_accurate(values, reference):
    return np.allclose(values, reference, rtol=ACCURACY, atol=0)


def loosest(settings, solve, reference):
    return next(setting for setting in settings if is_accurate(solve(setting), reference))


def per_point(ours, our_count, peer, peer_count, rounds=2):
    times = race(ours, peer, rounds=rounds, repeats=1)
    return Race(times.ours / our_count, times.peer / peer_count)


def prevalence_by_brentq(beta, harm, rtol):
    if beta <= endemic.GAMMA:
        return 0.0
    x = brentq(endemic.condition, 0.0, 1 - endemic.GAMMA / beta, args=(beta, harm), xtol=1e-15, rtol=rtol)
    return (1 - endemic.GAMMA / (beta * (1 - x))) / endemic.REMOVED


def steady_states():
    model = ej.models.EndemicDistancing(
        gamma=endemic.GAMMA,
        immunity=endemic.IMMUNITY,
        discount=endemic.DISCOUNT,
        distancing_cost=ej.PowerCost(endemic.SCALE),
    )
    grid = lambda rows: {"beta": np.linspace(0.15, 1.5, rows), "harm": np.linspace(0.05, 2, 1000)}
    ours = lambda rows=1000, **options: ej.sweep(
        lambda m: m.steady_state().prevalence, model, grid=grid(rows), **options
    )
    report("1,000,000 steady states, first call", duration(seconds(ours)))
    memory = peak_megabytes()
    report("  peak memory so far", f"{memory:.0f} MB (target 1500 MB)", memory < 1500)

    indices, points = spread(grid(1000), 5000)
    peer = lambda rtol: [prevalence_by_brentq(beta, harm, rtol) for beta, harm in points.tolist()]
    assert is_accurate(ours()["value"].values.ravel()[indices], peer(1e-14))
    rtol = loosest(TOLERANCES, peer, peer(1e-14))
    report_race("  against a brentq loop", per_point(ours, 10**6, lambda: peer(rtol), len(points)), 100)

    def stored(rows):
        with tempfile.TemporaryDirectory() as folder:
            ours(rows, out=folder)

    report("  written to disk", duration(warm_seconds(lambda: stored(1000), repeats=1)))
    memory = peak_megabytes()
    stored(10_000)
    report("  growth of peak memory for 10,000,000 on disk", f"{peak_megabytes() - memory:.0f} MB")
    small, large = race(ours, lambda: ours(10_000), repeats=2)
    ratio = large / small
    report("  time for ten times the points", f"{ratio:.3g}x (target about 10x)", ratio < 12)


def sir_runs():
    from benchmarks import sir_peers as peers  # late, to keep Numba out of the memory measured above

    def outputs(model, **settings):
        path = model.simulate(peers.TS, **settings)
        return {"peak": path["I"].max(), "final": path["S"][-1]}

    def ours(**settings):
        result = ej.sweep(functools.partial(outputs, **settings), ej.models.SIR(i0=peers.I0), grid=grid)
        return np.stack([result["peak"].values.ravel(), result["final"].values.ravel()], axis=-1)

    grid, count = {"beta": np.linspace(0.2, 0.6, 400), "gamma": np.linspace(0.1, 0.25, 250)}, 100_000
    (indices, few), (_, many) = spread(grid, 500), spread(grid, 5000)
    reference = peers.by_odeint(few, 1e-12)
    report("100,000 SIR runs, daily for 200 days, first call", duration(seconds(ours)))
    assert is_accurate(ours()[indices], reference)

    rtol = loosest(TOLERANCES, lambda rtol: peers.by_odeint(few, rtol), reference)
    report_race(
        "  against an odeint loop", per_point(ours, count, lambda: peers.by_odeint(few, rtol), len(few)), 100
    )

    pid = loosest(TOLERANCES, lambda rtol: peers.by_diffrax(few, rtol), reference)
    report_race(
        "  against a vmap of diffrax",
        per_point(ours, count, lambda: peers.by_diffrax(many, pid), len(many)),
        1,
    )

    # A setting counts only if every point is ok and the sampled ones are accurate.
    checked = lambda **settings: np.where(
        np.isfinite(found := ours(**settings)).all(), found[indices], np.nan
    )
    tolerance = loosest(TOLERANCES[3:], lambda tolerance: checked(tolerance=tolerance), reference)
    step = loosest([1.25, 1.0, 0.8, 0.6, 0.4], lambda h: checked(step=h, tolerance=1e-4), reference)
    candidates = [{"tolerance": tolerance}, {"step": step, "tolerance": 1e-4}]
    fastest = min(candidates, key=lambda settings: warm_seconds(lambda: ours(**settings), repeats=1))
    steps = loosest(range(1, 20), lambda steps: peers.by_numba(few, steps), reference)
    everything = np.stack(np.meshgrid(*grid.values(), indexing="ij"), axis=-1).reshape(count, 2)
    times = per_point(
        lambda: ours(**fastest), count, lambda: peers.by_numba(everything, steps), count, rounds=3
    )
    label = ", ".join(f"{name}={value:.2g}" for name, value in fastest.items())
    report_race(f"  with {label}, against Numba RK4", times, 1.5)


def nash_paths():
    def ours(grid, **settings):
        cost = lambda model: model.equilibrium([0, 365], **settings).cost
        return ej.sweep(cost, ej.models.DistancingSIR(), grid=grid)["value"].values.ravel()

    def race_with(settings):
        times = per_point(lambda: ours(grid, **settings), 10_000, lambda: peer(tol), len(points), rounds=1)
        label = ", ".join(f"{name}={value:.3g}" for name, value in settings.items()) or "the defaults"
        report_race(f"  with {label}, against a solve_bvp loop", times, 25)

    grid = {"beta": np.linspace(0.2, 0.5, 100), "harm": np.linspace(1, 10, 100)}
    indices, points = spread(grid, 40)
    peer = lambda tol: [nash_by_solve_bvp(beta=beta, harm=harm, tol=tol)[0] for beta, harm in points]
    reference, results = peer(1e-7), []
    report("10,000 Nash paths, first call", duration(seconds(lambda: results.append(ours(grid)))))
    assert np.isfinite(results[0]).all() and is_accurate(results[0][indices], reference)
    tol = loosest(TOLERANCES, peer, reference)
    race_with({})
    # Our loosest setting must hold at all 10,000 points, not just at those that the peer solves.
    small = {"max_intervals": 256}
    tolerance = loosest(TOLERANCES, lambda tolerance: ours(grid, tolerance=tolerance, **small), results[0])
    race_with({"tolerance": tolerance} | small)


def run():
    steady_states()
    sir_runs()
    nash_paths()
