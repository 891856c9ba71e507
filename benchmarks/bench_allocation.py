"""The second-best vaccine allocation, against the paper's own method written with SciPy."""

import math

import jax
import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

import epijax as ej
from benchmarks.harness import duration, race, report, report_race, seconds, warm_seconds

CASES = [(0.25, 10, 0), (0.05, 10, 0), (0.75, 10, 0), (0.25, 10, -1), (0.25, 50, 0)]  # supply, index, rho


def scipy_second_best(supply, index, rho, tolerance=1e-8):
    """Vellodi and Weiss's appendix B, for equations A.5 to A.10, with the integrals in x in closed form."""

    def people(g, y):
        return g + rho * (1 - 2 * y) * (g - g * g)

    def exposure(g, y):
        return g * g * (0.5 + rho * (1 - 2 * y) * (0.5 - 2 * g / 3))

    def total(integrand, scale, shift, top):
        kink = min(max(scale - shift, 0.0), top)
        curved = quad(lambda y: integrand(scale / (y + shift), y), kink, top, epsabs=tolerance)[0]
        return kink * integrand(1.0, kink / 2) + curved if integrand is not harm else curved + flat_harm(kink)

    def harm(g, y):
        return y * exposure(g, y)

    def flat_harm(top):
        return top**2 / 4 - rho * (top**2 / 2 - 2 * top**3 / 3) / 6

    def problem(isolation):
        """Problem 1, in which people may isolate, or Problem 2, in which they may not."""

        def allocation(scale, shift):
            top_at = lambda pool: min(1 / (index * pool), 1.0) if isolation else 1.0
            pool = total(exposure, scale, shift, 1.0)
            if top_at(pool) < 1:
                excess = lambda pool: total(exposure, scale, shift, top_at(pool)) - pool
                pool = brentq(excess, 1 / index, pool, xtol=tolerance)
            return pool, top_at(pool), min(scale * index * pool, 1.0)

        def clearing_scale(shift):
            def spare(scale):
                _, top, beyond = allocation(scale, shift)
                return supply - 1 + total(people, scale, shift, top) + (1 - top) * people(beyond, (1 + top) / 2)

            return brentq(spare, 1e-6, 1 + shift, xtol=tolerance)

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

        shift = brentq(condition, 1e-6, 1, xtol=tolerance)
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
    peer = lambda: [scipy_second_best(*case) for case in CASES]
    np.testing.assert_allclose(ours(), peer(), rtol=1e-6)
    times = race(ours, peer, repeats=3)
    times = times._replace(ours=times.ours / len(CASES), peer=times.peer / len(CASES))
    report("second best, warm (target 10 ms)", duration(times.ours), times.ours <= 0.01)
    report_race("second best against quad and brentq", times, target=50)
