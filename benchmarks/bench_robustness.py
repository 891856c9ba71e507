"""How many of 1,000 random `DistancingSIR` games solve, and whether the answers stand up."""

import jax
import numpy as np

import epijax as ej
from benchmarks.harness import report
from benchmarks.peers import random_games


@jax.jit
def solve(model, ts):
    nash, planned = model.equilibrium(ts), model.planner(ts)
    return nash.ok, planned.ok, nash.cost, planned.cost, nash.regret


def run():
    games = [
        (ej.models.DistancingSIR(**game), np.array([0, horizon])) for game, horizon in random_games(1000)
    ]
    nash_ok, planner_ok, nash, planned, regret = map(
        np.array, zip(*(solve(*game) for game in games), strict=True)
    )
    both = nash_ok & planner_ok
    report(
        "solved: Nash, planner, both",
        f"{nash_ok.sum()}, {planner_ok.sum()}, {both.sum()}",
        both.mean() >= 0.99,
    )
    silent = np.sum(nash_ok != np.isfinite(nash)) + np.sum(planner_ok != np.isfinite(planned))
    report("failures that do not say so", str(silent), silent == 0)
    excess = np.max(planned[both] / nash[both] - 1)
    report("most that the planner costs above Nash, relative", f"{excess:.1e}", excess <= 1e-7)
    worst = np.max(regret[nash_ok] / nash[nash_ok])
    report("largest Nash regret over cost", f"{worst:.1e}", worst < 1e-6)
