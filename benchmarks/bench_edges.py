"""Planners with hard edges, beside CasADi with IPOPT: the reference cases, and random problems."""

import collections
import functools
import os
import statistics
import time
from typing import NamedTuple

import numpy as np

import epijax as ej
from benchmarks import edge_models as models
from benchmarks.edge_peers import Collocation, Policy, lockdowns, lockdowns_at, three_ages
from benchmarks.harness import Race, duration, race, report, report_race, seconds, warm_seconds

# A model, its horizon, its least cost as published, and the coarsest of MESHES on which the peer's cost is
# within ACCURACY. SEARCH=1 finds those again.
CASES = {
    "bang-bang": (models.Lockdown(), 300, "9.1217", 800),
    "across a kink": (models.Overload(), 300, "18.1191", 800),
    "along a kink": (models.Overload(surge=100), 300, "20.2731", 140),
    "under a ceiling": (models.Ceiling(), 300, "14.7460", 280),
    "filling the box": (models.FillTheBox(), 300, "50.159214", 1120),
    "one lockdown for three ages": (models.OneLockdown(), 78, "0.28849", 70),
    "two lockdowns": (models.TwoLockdowns(), 78, "0.19302", 140),
}
MESHES, ACCURACY = (25, 35, 50, 70, 100, 140, 200, 280, 400, 560, 800, 1120), 1e-6
# As shares of an action's range. The planner promises the best of several regimes, so its peer tries several.
GUESSES = (0.1, 0.5, 0.9)
KINDS = (models.Mixed, models.ConvexMixed, models.Ages, models.ConvexAges)
PROBLEMS, SEED = int(os.environ.get("PROBLEMS", 200)), int(os.environ.get("SEED", 0))


def peer_of(model, horizon):
    if isinstance(model, models.ThreeAges):
        return three_ages(model, horizon)
    return lockdowns(model), lockdowns_at(model, horizon)


def from_each_guess(mesh, numbers):
    """A function that gives the peer's policies. Building its guesses is not timed."""
    guesses = [mesh.guess(numbers, share) for share in GUESSES]
    return lambda: [mesh.solve(numbers, guess) for guess in guesses]


def coarsest_mesh(peer, numbers, exact):
    """The first that is accurate enough, and not just by luck: the next must be too."""
    passed = None
    for intervals in MESHES:
        mesh = Collocation(peer, intervals)
        is_accurate = abs(mesh.solve(numbers, mesh.guess(numbers, GUESSES[1])).cost / exact - 1) < ACCURACY
        if is_accurate and passed:
            break
        passed = intervals if is_accurate else None
    return passed or MESHES[-1]


def reference_case(name):
    model, horizon, published, intervals = CASES[name]
    ts, digits, (peer, numbers) = (
        np.linspace(0, horizon, 301),
        len(published.partition(".")[2]),
        peer_of(model, horizon),
    )
    exact, ours = float(model.planner(ts, tolerance=1e-8).cost), lambda: model.planner(ts).cost
    report(f"{name}: cost", f"{exact:.{digits + 1}f} against {published}", f"{exact:.{digits}f}" == published)
    intervals = coarsest_mesh(peer, numbers, exact) if os.environ.get("SEARCH") else intervals
    solve, policies = from_each_guess(Collocation(peer, intervals), numbers), []
    times = race(ours, lambda: policies.extend(solve()), rounds=1, repeats=1 if intervals > 300 else 5)
    errors = [abs(cost / exact - 1) for cost in (ours(), min(policy.cost for policy in policies))]
    report(f"{name}: errors, ours and CasADi's", "{:.0e} and {:.0e}".format(*errors), errors[0] < ACCURACY)
    report_race(f"{name}: CasADi on {intervals} intervals", times, target=2)

    # The default tolerance also bounds the path's error, and so gives the cost more digits than are asked.
    loosened = lambda tolerance: model.planner(ts, tolerance=tolerance).cost
    tolerance = 1e-6
    while tolerance < 5e-4 and abs(loosened(10 * tolerance) / exact - 1) < ACCURACY:
        tolerance *= 10
    times = times._replace(ours=warm_seconds(lambda: loosened(tolerance), 5))
    report_race(f"{name}: at equal accuracy, tolerance {tolerance:.0e}", times, target=2)


def alternating_lockdowns(intervals=400):
    """Only a replay tells a policy's cost here: with free actions IPOPT reports less than it is.

    With straight ones its report is true. Even on this mesh its policy is the dearer.
    """
    model, fine = models.ThreeAges(), 4000
    peer, numbers = three_ages(model, 78)
    mesh = Collocation(peer, intervals, straight=True)
    solve, policies = from_each_guess(mesh, numbers), []
    ours = lambda: model.planner(np.linspace(0, 78, 301)).cost
    times = Race(warm_seconds(ours, 1), seconds(lambda: policies.extend(solve())))
    theirs = min(mesh.replay(numbers, policy)[0] for policy in policies)
    path = model.planner(np.linspace(0, 78, 2 * fine + 1))
    replayed = mesh.replay(numbers, Policy(path.cost, np.asarray(path["L"])))[0]
    report("three lockdowns: cost", f"{path.cost:.6f} against 0.19205", f"{path.cost:.5f}" == "0.19205")
    report(
        "three lockdowns: replayed, ours and CasADi's", f"{replayed:.7f} and {theirs:.7f}", replayed <= theirs
    )
    report_race(f"three lockdowns: CasADi on {intervals} intervals", times, target=2)


class Problem(NamedTuple):
    model: models.Mixed
    horizon: float
    news: list


def random_problems(count, seed=0):
    """Half have ties, a linear cost, a kink, a ceiling, discounting and news, each independently."""
    rng = np.random.default_rng(seed)
    between = lambda low, high: 10 ** rng.uniform(*np.log10([low, high]))
    for k in range(count):
        kind, gamma, horizon = KINDS[k % len(KINDS)], rng.uniform(0.07, 0.25), rng.uniform(100, 500)
        is_convex = kind in (models.ConvexMixed, models.ConvexAges)
        model = kind(
            beta=gamma * rng.uniform(1.3, 5),
            gamma=gamma,
            i0=between(1e-6, 5e-3),
            harm=between(0.1, 10),
            price=between(0.2, 3) if is_convex else between(0.01, 1),
            most=rng.uniform(0.4, 1),
            surge=between(3, 300) * (rng.random() < 0.5),
            beds=between(0.01, 0.15),
            ceiling=between(0.01, 0.2) if rng.random() < 0.5 else np.inf,
            discount=between(1e-4, 1e-2) * (rng.random() < 0.5),
        )
        if issubclass(kind, models.Ages):
            frailty, reach = [between(0.1, 1), 1.0, between(1, 10)], rng.uniform(0, 1) * (rng.random() < 0.5)
            model = model.replace(sizes=rng.dirichlet([5, 4, 3]), frailty=frailty, reach=reach)
        revised = model.replace(beta=model.beta * rng.uniform(0.7, 1.4))
        yield Problem(model, horizon, [(horizon * rng.uniform(0.05, 0.5), revised)] * (rng.random() < 0.5))


def plans(problem):
    """For each plan: its model, the peer's numbers for it, and its cost or the status of its failure."""
    model, horizon, news = problem
    ts = np.array([0, news[0][0] if news else horizon / 2, horizon])

    def attempt(news, leg):
        try:
            path = model.planner(ts, news=news)
        except ej.SolveError as error:
            return None, error.status
        # A path's cost is what was paid. What each plan expected to pay is not public.
        return path, float(path._appraisal.legs[leg].game.policy.cost if news else path.cost)

    path, last = attempt(news, -1)
    if not news:
        return [(model, lockdowns_at(model, horizon), last)]
    (date, revised), first = news[0], path and float(path._appraisal.legs[0].game.policy.cost)
    if path is None:
        path, first = attempt([(date, model)], 0)
    found = [(model, lockdowns_at(model, horizon), first)]
    if path is not None:
        found += [(revised, lockdowns_at(revised, horizon - date, path["S"][1], path["I"][1]), last)]
    return found


@functools.cache
def _mesh_for(kind, has_kink, has_ceiling):
    return Collocation(
        lockdowns(kind(surge=float(has_kink), ceiling=1.0 if has_ceiling else np.inf)), 80, straight=True
    )


def peer_cost(model, numbers):
    """The least true cost of CasADi's policies, or infinity if it finds none.

    A policy that breaks the ceiling between its points pays for that, at the ceiling's shadow price.
    """
    mesh = _mesh_for(type(model), bool(model.surge > 0), bool(np.isfinite(model.ceiling)))
    # A path after news may start on its ceiling, to within the error of the path before.
    excess = np.log(np.exp(numbers.start[len(numbers.start) // 2 :]).sum() / model.ceiling + 1e-300)
    if 0 < excess < 1e-4:
        numbers.start[len(numbers.start) // 2 :] -= excess
    policies = [policy for policy in from_each_guess(mesh, numbers)() if np.isfinite(policy.cost)]
    if not policies:
        return np.inf
    best = min(policies, key=lambda policy: policy.cost)
    cost, violation = mesh.replay(numbers, best)
    return cost + best.pressure * violation


def is_hopeless(model, numbers):
    """Whether a full lockdown breaks the ceiling. The peer may miss a brief excess between its points."""
    mesh = _mesh_for(type(model), bool(model.surge > 0), bool(np.isfinite(model.ceiling)))
    return (
        mesh.replay(numbers, Policy(np.nan, np.tile(numbers.high, (2 * mesh.intervals + 1, 1))))[1] > ACCURACY
    )


def robustness():
    outcomes, margins, times = collections.Counter(), [], []
    for number, problem in enumerate(random_problems(PROBLEMS, SEED)):
        start = time.process_time()
        found, outcome = plans(problem), "solved"
        times.append(time.process_time() - start)
        for model, numbers, ours in found:
            theirs = peer_cost(model, numbers)
            if isinstance(ours, ej.Status):
                is_right = ours == ej.Status.INFEASIBLE and (theirs == np.inf or is_hopeless(model, numbers))
                outcome = "infeasible" if is_right else ours.name
            elif np.isfinite(theirs):
                margins.append(ours / theirs - 1)
                if margins[-1] > ACCURACY:
                    report(f"problem {number} is dearer by", f"{margins[-1]:.1e}")
        outcomes[outcome] += 1
        if outcome not in ("solved", "infeasible"):
            report(f"problem {number} fails as", f"{outcome}, after {duration(times[-1])}")
    share = outcomes["solved"] / (PROBLEMS - outcomes["infeasible"])
    report(
        f"{PROBLEMS} random problems: solved, of the feasible", f"{share:.1%} {dict(outcomes)}", share >= 0.97
    )
    # The first few of each kind also compile.
    warm = sorted(times[PROBLEMS // 5 :])
    report(
        "processor time of one: median and most",
        f"{duration(statistics.median(warm))} and {duration(warm[-1])}",
    )
    figure = f"{max(margins):.1e} at most, {statistics.median(margins):.1e} in the median"
    report(f"{len(margins)} plans: excess over CasADi's best, replayed", figure, max(margins) <= ACCURACY)


def run():
    for name in CASES:
        reference_case(name)
    alternating_lockdowns()
    robustness()
