"""The derivative of a step in which the field jumps, at a time that depends on the solution.

If a gap g reaches zero at the time τ and the field then changes from f⁻ to f⁺, moving τ moves the solution
after it by (f⁻ - f⁺) dτ, where dτ = -dg / g'. Error control has made such a step very short, so this one term
is all that its own derivative lacks. Second derivatives would need more, and are NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax

from epijax._numerics.implicit import undefined_derivatives
from epijax._numerics.jumps import SIDESTEP, first_crossing, have_crossed
from epijax._numerics.ode.problem import Leaves, Problem
from epijax._numerics.ode.steps import inset
from epijax._numerics.trees import any_true, select


def past_events(problem: Problem, t0: Array, t1: Array, y0: Leaves, y1: Leaves) -> Leaves:
    """`y1`, with its derivative in the time of any jump since `t0`."""
    count = problem.state_count
    fixed, t0, t1, start, end = lax.stop_gradient((problem, t0, t1, y0[:count], y1[:count]))
    margin = inset(fixed.ts, t1 - t0)

    def point(fraction: Any) -> tuple[Array, Leaves]:
        t = t0 + margin + fraction * (t1 - t0 - 2 * margin)
        return t, [first + fraction * (last - first) for first, last in zip(start, end, strict=True)]

    gaps_at = lambda fraction: fixed.gaps(*point(fraction))
    crossed = jnp.any(have_crossed(gaps_at(0.0), gaps_at(1.0)))

    def shifted() -> Leaves:
        sidestep = SIDESTEP * (fixed.ts[-1] - fixed.ts[0]) / (t1 - t0)
        crossing = first_crossing(gaps_at, lambda fraction: fixed.slopes(*point(fraction)), sidestep)
        jumps = crossed & any_true(crossing.jumps)
        t, state = point(crossing.fraction)
        weights = _delay_weights(fixed, t, state, crossing.before[:count], crossing.causes)
        moving = [there + (y - first) for there, y, first in zip(state, y0, start, strict=False)]
        # Without a jump the gaps get no derivative at all: theirs may be NaN where the field's is not.
        constants, moving = select(jumps, (problem.gap_constants, moving), (fixed.gap_constants, state))
        gaps = jnp.where(crossing.causes & jumps, problem.gaps(t, moving, constants), 0.0)
        delay = _delay(gaps, jnp.where(jumps, weights, 0.0))
        sides = zip(y1, crossing.jumps, crossing.before, crossing.after, strict=True)
        return [y + jnp.where(jumps & jump, before - after, 0.0) * delay for y, jump, before, after in sides]

    return lax.cond(unvmap_any(crossed), shifted, lambda: y1)


def _delay_weights(problem: Problem, t: Array, state: Leaves, slopes: Leaves, causes: Array) -> Array:
    """dτ for a unit change in each gap. NaN if several reach zero together by mere coincidence."""
    speeds = jax.jvp(problem.gaps, (t, state), (jnp.ones_like(t), slopes))[1]
    weights = jnp.where(causes & (speeds != 0), -1 / speeds, 0.0)
    # One comparison made twice is moved alike by any disturbance, so one arbitrary disturbance tells.
    random, inputs = np.random.default_rng(0), (state, problem.gap_constants)

    def disturbed(size: Array) -> Array:
        scale = lambda x: x * (1 + size * random.random(x.shape)) if x.dtype == t.dtype else x
        return problem.gaps(t, *jax.tree.map(scale, inputs))

    delays = weights * jax.jvp(disturbed, (jnp.zeros_like(t),), (jnp.ones_like(t),))[1]
    mean = jnp.mean(delays, where=causes)
    agree = jnp.all(abs(delays - mean) <= 1e-6 * abs(mean), where=causes)
    return jnp.where(agree, weights / jnp.sum(causes), jnp.nan)


@jax.custom_jvp
def _delay(gaps: Array, weights: Array) -> Array:
    """Zero, with the first derivative of `weights @ gaps`."""
    return jnp.zeros((), gaps.dtype)


@_delay.defjvp
def _delay_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    gaps, weights = primals
    weights = weights + undefined_derivatives(gaps, jnp.any(weights != 0))
    return _delay(*primals), jnp.sum(weights * tangents[0])
