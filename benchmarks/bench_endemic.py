"""A batch of 100,000 endemic steady states, against a loop over SciPy's `brentq`.

The peer solves the same single equation in x, in plain floats, and stops at the accuracy asked for.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import epijax as ej
from benchmarks.harness import Race, duration, race, report, report_race, seconds, warm_seconds

BATCH, PEER_BATCH = 100_000, 2_000
GAMMA, IMMUNITY, DISCOUNT, SCALE = 0.2, 1.0, -math.log(0.95), 0.07522
REMOVED = 1 + GAMMA * IMMUNITY
RESPITE = 1 - GAMMA * math.expm1(-DISCOUNT * IMMUNITY) / DISCOUNT
EFFORT, OFFSET = (GAMMA + DISCOUNT) * SCALE * REMOVED, RESPITE * SCALE


def condition(x, beta, harm):
    return EFFORT * x * (1 - x) - (beta * (1 - x) - GAMMA) * (harm - OFFSET * x * (1 - x / 2))


def prevalence_by_brentq(beta, harm):
    if beta <= GAMMA:
        return 0.0
    x = brentq(
        condition, 0.0, 1 - GAMMA / beta, args=(beta, harm), xtol=1e-12, rtol=1e-9
    )  # 1e-8 misses 1e-6 in I
    return (1 - GAMMA / (beta * (1 - x))) / REMOVED


@jax.jit
def prevalences(model, betas, harms):
    return jax.vmap(lambda beta, harm: model.replace(beta=beta, harm=harm).steady_state().prevalence)(
        betas, harms
    )


def run():
    rng = np.random.default_rng(0)
    betas, harms = rng.uniform(0.15, 1.5, BATCH), rng.uniform(0.05, 2, BATCH)
    points = list(zip(betas[:PEER_BATCH].tolist(), harms[:PEER_BATCH].tolist(), strict=True))
    betas, harms = jnp.asarray(betas), jnp.asarray(harms)
    model = ej.models.EndemicDistancing(
        gamma=GAMMA, immunity=IMMUNITY, discount=DISCOUNT, distancing_cost=ej.PowerCost(SCALE)
    )
    ours = lambda: prevalences(model, betas, harms)
    peer = lambda: [prevalence_by_brentq(*point) for point in points]

    report("first call, compilation included", duration(seconds(ours)))
    assert np.all(np.isfinite(ours()))
    np.testing.assert_allclose(ours()[:PEER_BATCH], peer(), rtol=1e-6)
    times = race(ours, peer)
    report_race(
        "a steady state in the batch, against brentq", Race(times.ours / BATCH, times.peer / PEER_BATCH), 100
    )

    variants = {
        "a cubic cost": model.replace(**{"distancing_cost.power": 3}),
        "chosen vaccination": model.replace(vaccine_cost=ej.distributions.Uniform(0, 0.0204)),
    }
    for name, variant in variants.items():
        each = warm_seconds(lambda variant=variant: prevalences(variant, betas, harms), repeats=3) / BATCH
        report(f"the same with {name}", duration(each))

    path = lambda: model.equilibrium(np.linspace(0, 100, 101))
    report("the path of Figure 1b, first call", duration(seconds(path)))
    report("the path of Figure 1b, warm", duration(warm_seconds(path, repeats=5)))
