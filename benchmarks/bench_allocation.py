"""The second-best vaccine allocation, against the paper's own method written with SciPy."""

import math

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

import epijax as ej
from benchmarks.harness import Race, duration, race, report, report_race, seconds, warm_seconds

CASES = [(0.25, 10, 0), (0.05, 10, 0), (0.75, 10, 0), (0.25, 10, -1), (0.25, 50, 0)]  # supply, index, rho
TOLERANCE = 1e-8


def by_quad(rho):
    """The people below exposure g at vulnerability y, and their total exposure, for any density."""
    people = lambda g, y: quad(lambda x: 1 + rho * (1 - 2 * x) * (1 - 2 * y), 0, g, epsabs=TOLERANCE)[0]
    exposure = lambda g, y: quad(lambda x: x + x * rho * (1 - 2 * x) * (1 - 2 * y), 0, g, epsabs=TOLERANCE)[0]
    return people, exposure


def by_hand(rho):
    """The same, integrated on paper for this one density."""
    people = lambda g, y: g + rho * (1 - 2 * y) * (g - g * g)
    exposure = lambda g, y: g * g * (0.5 + rho * (1 - 2 * y) * (0.5 - 2 * g / 3))
    return people, exposure


def scipy_second_best(supply, index, people, exposure):
    """Equations A.5 to A.10, solved as in the paper's appendix B.

    The density is linear in y, so one or two points integrate any band whose threshold is constant.
    """

    def total(integrand, scale, shift, top):
        kink = min(max(scale - shift, 0.0), top)
        flat = sum(integrand(1.0, kink * (0.5 + side / math.sqrt(12))) for side in (-1, 1)) * kink / 2
        return flat + quad(lambda y: integrand(scale / (y + shift), y), kink, top, epsabs=TOLERANCE)[0]

    def harm(g, y):
        return y * exposure(g, y)

    def problem(isolation):
        """Problem 1, in which people may isolate, or Problem 2, in which they may not."""

        def allocation(scale, shift):
            top_at = lambda pool: min(1 / (index * pool), 1.0) if isolation else 1.0
            pool = total(exposure, scale, shift, 1.0)
            if top_at(pool) < 1:
                excess = lambda pool: total(exposure, scale, shift, top_at(pool)) - pool
                pool = brentq(excess, 1 / index, pool, xtol=TOLERANCE)
            return pool, top_at(pool), min(scale * index * pool, 1.0)

        def clearing_scale(shift):
            def spare(scale):
                _, top, beyond = allocation(scale, shift)
                return (
                    supply - 1 + total(people, scale, shift, top) + (1 - top) * people(beyond, (1 + top) / 2)
                )

            return brentq(spare, 1e-6, 1 + shift, xtol=TOLERANCE)

        def condition(shift):
            scale = clearing_scale(shift)
            pool, top, beyond = allocation(scale, shift)
            at_risk, weight = total(harm, scale, shift, top), (index * pool) ** 2
            if top == 1:
                return at_risk / pool - shift
            edge = min(scale / (top + shift), 1.0)
            jump = exposure(beyond, top) - exposure(edge, top)
            jump -= scale * index * pool * (people(beyond, top) - people(edge, top))
            return (jump + weight * at_risk) / (weight + index * exposure(edge, top)) / pool - shift

        shift = brentq(condition, 1e-6, 1, xtol=TOLERANCE)
        scale = clearing_scale(shift)
        pool, top, beyond = allocation(scale, shift)
        return -index * pool * total(harm, scale, shift, top) - (1 - top) * exposure(beyond, (1 + top) / 2)

    return max(problem(isolation=True), problem(isolation=False))


def run():
    models = [
        ej.models.VaccineAllocation(supply, death_cost=index, types=ej.distributions.Bilinear(rho))
        for supply, index, rho in CASES
    ]
    report("first call", duration(seconds(lambda: models[0].outcome("second_best"))))

    ours = lambda: [model.outcome("second_best").welfare for model in models]

    def against(integrals):
        peer = lambda: [scipy_second_best(supply, index, *integrals(rho)) for supply, index, rho in CASES]
        np.testing.assert_allclose(ours(), peer(), rtol=1e-6)
        return Race(*(time / len(CASES) for time in race(ours, peer, repeats=3)))

    times = against(by_quad)
    report("second best, warm (target 10 ms)", duration(times.ours), times.ours <= 0.01)
    report_race("against SciPy's quad and brentq", times, target=50)
    report_race("the same, with the peer's x integrals done by hand", against(by_hand), target=50)

    as_function = models[3].replace(types=lambda x, y: 1 - (1 - 2 * x) * (1 - 2 * y))
    np.testing.assert_allclose(as_function.outcome().welfare, models[3].outcome().welfare, rtol=1e-6)
    report(
        "second best, warm, for a density given as a function", duration(warm_seconds(as_function.outcome))
    )
