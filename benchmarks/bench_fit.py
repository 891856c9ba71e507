"""Calibration: speed against SciPy on the 1978 boarding-school outbreak, and the coverage of intervals."""

import warnings

import jax
import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares, root

import epijax as ej
from benchmarks.harness import Race, duration, race, report, report_race, seconds, warm_seconds
from epijax.datasets import boarding_school

IN_BED = boarding_school().to_numpy()
TS = np.arange(15.0)
SCHOOL = ej.models.SIR(beta=1.0, gamma=0.5, i0=1, population=763)
FREE = {"beta": (0, 5), "gamma": (0, 5)}
REFITS, PEER_REFITS, OUTBREAKS = 1000, 200, 200


def in_bed(model):
    return model.simulate(TS)["I"][1:]


def scipy_fit(data, start, **method):
    def field(state, _, beta, gamma):
        susceptible, infected = state.tolist()
        infections = beta * susceptible * infected / 763
        return -infections, infections - gamma * infected

    def residuals(x):
        return odeint(field, (762.0, 1.0), TS, tuple(x.tolist()), rtol=1e-8, atol=1e-8)[1:, 1] - data

    return least_squares(residuals, start, ftol=1e-9, **method or {"bounds": (0, 5)}).x


def exact_estimate(start):
    """The root of the gradient, from the sensitivity equations at a tight tolerance."""

    def field(state, _, beta, gamma):
        susceptible, infected = state[:2]
        contacts, slopes = susceptible * infected / 763, state[2:].reshape(2, 2)
        by_state = beta / 763 * np.outer([-1, 1], [infected, susceptible]) - np.diag([0, gamma])
        by_rates = np.array([[-contacts, 0], [contacts, -infected]])
        return np.append(by_rates @ [beta, gamma], by_state @ slopes + by_rates)

    def gradient(x):
        path = odeint(field, [762, 1, 0, 0, 0, 0], TS, tuple(x), rtol=1e-12, atol=1e-12)[1:]
        return (path[:, 1] - IN_BED) @ path[:, 4:]

    return root(gradient, start, tol=1e-12).x


def vector(fit):
    return np.stack(list(fit.estimates.values()), axis=-1)


def speed():
    start = [float(SCHOOL.beta), float(SCHOOL.gamma)]
    ours = lambda: ej.fit(in_bed, SCHOOL, IN_BED, FREE)
    report("first fit, compilation included", duration(seconds(ours)))
    fit, exact = ours(), exact_estimate(start=scipy_fit(IN_BED, start))
    errors = [np.max(abs(found / exact - 1)) for found in (vector(fit), scipy_fit(IN_BED, start))]
    report("relative error, ours and SciPy's", f"{errors[0]:.1e}, {errors[1]:.1e}", errors[0] < 1e-6)
    bounded = race(ours, lambda: scipy_fit(IN_BED, start), rounds=31)
    report_race("one fit with standard errors, against least_squares", bounded, 5)
    unbounded = race(ours, lambda: scipy_fit(IN_BED, start, method="lm"), rounds=31)
    report("  against its MINPACK method, which has no bounds", f"{unbounded.peer / unbounded.ours:.3g}x")

    mean, start = np.asarray(fit.predictions), vector(fit)
    samples = mean + np.random.default_rng(0).choice(IN_BED - mean, (REFITS, len(mean)))
    batch = jax.jit(jax.vmap(lambda data: ej.fit(in_bed, fit.model, data, FREE).estimates))
    report("first batch of refits, compilation included", duration(seconds(lambda: batch(samples))))
    peer = []
    peer_seconds = seconds(lambda: peer.extend(scipy_fit(data, start) for data in samples[:PEER_REFITS]))
    gap = np.max(abs(np.stack(list(batch(samples).values()), axis=1)[:PEER_REFITS] / peer - 1))
    report("largest relative gap between the two sets of refits", f"{gap:.1e}", gap < 2e-5)
    times = Race(warm_seconds(lambda: batch(samples), 5) / REFITS, peer_seconds / PEER_REFITS)
    report_race(f"{REFITS:,} bootstrap refits in one batch, each", times, 20)


def coverage():
    """Outbreaks of every size, seen through daily reports of a third of the cases, with clustered noise."""
    random, days = np.random.default_rng(0), np.arange(1.0, 121)
    predict = ej.Observer(ej.Incidence("S", "I", rate=0.3)).at(days)
    model = ej.models.SIR(beta=0.4, gamma=0.2, i0=20, population=1e5)
    free = {"beta": (0, 3), "gamma": (0, 3), "i0": (0.01, 1e4), "noise.dispersion": (0, 2)}
    gamma = random.uniform(0.1, 0.3, OUTBREAKS)
    truths = {
        "beta": gamma * random.uniform(1.5, 3, OUTBREAKS),
        "gamma": gamma,
        "i0": random.uniform(5, 50, OUTBREAKS),
    }
    means = np.asarray(jax.jit(jax.vmap(lambda values: predict(model.replace(**values))))(truths))
    truths["noise.dispersion"] = dispersion = random.uniform(0.03, 0.2, OUTBREAKS)
    outbreaks = random.negative_binomial(
        1 / dispersion[:, None], 1 / (1 + dispersion[:, None] * means.clip(0))
    )
    with warnings.catch_warnings(action="ignore", category=ej.FitWarning):
        fits = [ej.fit(predict, model, cases, free, ej.noise.NegativeBinomial()) for cases in outbreaks]
        for method in ("hessian", "profile"):
            intervals = [fit.intervals(method=method) for fit in fits]
            for name, truth in truths.items():
                low, high = np.transpose([interval[name] for interval in intervals])
                share = np.mean((low <= truth) & (truth <= high))
                report(f"95% {method} intervals that cover {name}", f"{share:.1%}", 0.9 <= share <= 0.99)


def run():
    speed()
    coverage()
