"""The maximum of a likelihood, with its curvature and its derivatives in the data."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from epijax._core.result import Result, kept
from epijax._core.solver import solver
from epijax._core.status import Status, first_failure
from epijax._numerics.gauss_newton import Quadratic, best_of_starts, gauss_newton
from epijax._tools.fitting.likelihood import Problem, Series
from epijax._tools.fitting.uncertainty import Standing, covariance_and_standing, without_derivatives
from epijax._tools.free import FreeParameters
from epijax.noise import Noise

MOST_IN_FORWARD_MODE = 8


class Maximum(Result):
    x: Array
    estimates: dict[str, Array]
    errors: dict[str, Array]
    log_likelihood: Array
    aic: Array
    means: Series
    noise: dict[str, Noise]
    fitted: Problem
    covariance: Array
    freedom: Array  # of Student's t; infinite unless a scale was estimated from the residuals
    standing: Array = kept()
    steps: Array = kept()


@solver
def maximise(problem: Problem, space: FreeParameters, starts: Any, max_steps: Any) -> Maximum:
    knee = knee_of(space)
    low, high = _valid_bounds(problem, space, knee)

    def at(x: Array) -> Problem:
        return problem.at(space.by_name(x))

    def cost(x: Array) -> tuple[Array, Series]:
        means = at(x).means()
        return -at(x).log_likelihood(means), means

    def expand(x: Array) -> Quadratic:
        return expand_likelihood(at, x, _belongs_to_noise(space))

    first = jnp.clip(space.start, low, high)
    best = best_of_starts(
        lambda start: gauss_newton(expand, start, low, high, knee, max_steps),
        lambda k: jnp.where(k == 0, first, _spread(k, first, low, high, knee)),
        starts,
    )
    differentiate: Any = jax.jacfwd if first.size <= MOST_IN_FORWARD_MODE else jax.grad
    slope = jax.jit(lambda x: differentiate(cost, has_aux=True)(x)[0])
    x = _stationary_point(slope, best.x, low, high)
    value, means = cost(x)

    settled = lax.stop_gradient((jax.jacfwd(slope)(best.x), best.local.curvature, best.x, low, high, knee))
    covariance, standing = covariance_and_standing(*settled)
    count, scales, moved = problem.count(), problem.scales_to_estimate(), jnp.sum(low < high)
    freedom = jnp.where(scales > 0, count - moved, jnp.inf)
    if scales:  # as in regression, the residuals are smaller than the errors that made them
        covariance *= count / jnp.maximum(freedom, 1)
        standing = jnp.where(
            (freedom < 1) & (standing == Standing.ESTIMATED), Standing.UNDETERMINED, standing
        )
    covariance = without_derivatives(covariance, x)
    errors = jnp.sqrt(jnp.diag(covariance)) + jnp.where(standing == Standing.ESTIMATED, 0.0, jnp.nan)
    explained = jnp.all(ravel_pytree(at(x).explained(means))[0])
    return Maximum(
        x=x,
        estimates=space.by_name(x),
        errors=space.by_name(errors),
        log_likelihood=-value,
        aic=2 * (moved + scales + value),
        means=means,
        noise=at(x).completed_noise(means),
        fitted=at(x),
        covariance=covariance,
        freedom=freedom,
        standing=standing,
        steps=best.steps,
        _code=first_failure(
            (problem.data_are_valid() & jnp.all(space.low <= space.high), Status.INVALID_PARAMETERS),
            (jnp.isfinite(best.local.value), Status.NOT_FINITE),
            (explained, Status.NO_SOLUTION),
            (best.converged, Status.NOT_CONVERGED),
        ),
    )


def knee_of(space: FreeParameters) -> Array:
    """The size under which a parameter moves in absolute steps, and over which in relative ones."""
    start, low = lax.stop_gradient((space.start, space.low))
    positive = jnp.where(low > 0, jnp.maximum(low, 1e-6 * start), 1e-3 * start)
    return jnp.where(low < 0, space.scale / 4, jnp.where(start > 0, positive, space.scale / 100))


def _belongs_to_noise(space: FreeParameters) -> np.ndarray:
    return np.array([label.startswith("noise.") for label in space.labels()])


def _valid_bounds(problem: Problem, space: FreeParameters, knee: Array) -> tuple[Array, Array]:
    """The bounds, moved just inside where the parameter's own range is open."""

    def allows(bound: Array) -> Array:
        points = jnp.where(jnp.eye(bound.size, dtype=bool), bound, space.start)
        return jax.vmap(lambda x: problem.at(space.by_name(x)).is_valid())(points) | (space.low == space.high)

    low_is_allowed, high_is_allowed = jax.vmap(allows)(jnp.stack([space.low, space.high]))
    low_inset, high_inset = (
        1e-9 * (knee + jnp.nan_to_num(abs(b), posinf=0)) for b in (space.low, space.high)
    )
    return space.low + ~low_is_allowed * low_inset, space.high - ~high_is_allowed * high_inset


def expand_likelihood(at: Callable[[Array], Problem], x: Array, is_noise: np.ndarray) -> Quadratic:
    """The cost near `x`. The noise's own parameters are orthogonal to the mean's, and need no solve."""
    moves_mean = np.flatnonzero(~is_noise)

    def flat_means(part: Array) -> tuple[Array, Series]:
        means = at(x.at[moves_mean].set(part)).means()
        return ravel_pytree(means)[0], means

    def cost(x: Array, means: Series) -> Array:
        return -at(x).log_likelihood(means)

    jacobian, means = jax.jacfwd(flat_means, has_aux=True)(x[moves_mean])
    weights = ravel_pytree(at(x).information(means))[0]
    jacobian = jnp.where(weights[:, None] > 0, jacobian, 0.0)
    jacobian = jnp.zeros((len(weights), len(x))).at[:, moves_mean].set(jacobian)
    value, (gradient, in_means) = jax.value_and_grad(cost, argnums=(0, 1))(x, means)
    curvature = jacobian.T @ (weights[:, None] * jacobian)
    if is_noise.any():
        curvature += jnp.diag(abs(jnp.diag(jax.jacfwd(jax.jacfwd(cost))(x, means))))
    return Quadratic(value, gradient + ravel_pytree(in_means)[0] @ jacobian, curvature)


def _spread(k: Array, start: Array, low: Array, high: Array, knee: Array) -> Array:
    """Point `k` of Richtmyer's sequence over the bounds; where they are open, within ten times `start`."""
    primes = (n for n in itertools.count(2) if all(n % d for d in range(2, math.isqrt(n) + 1)))
    share = k * np.sqrt(list(itertools.islice(primes, start.size))) % 1
    by_ratio = (low > 0) & (high > 100 * low)
    inside = jnp.where(by_ratio, low * (high / low) ** share, low + share * (high - low))
    around = knee * jnp.sinh(jnp.arcsinh(start / knee) + math.log(10) * (2 * share - 1))
    return lax.stop_gradient(jnp.clip(jnp.where(jnp.isfinite(high - low), inside, around), low, high))


def _stationary_point(slope: Callable[[Array], Array], x: Array, low: Array, high: Array) -> Array:
    """`x`, with the derivatives that keep the slope zero, or keep it on its bound."""
    on_bound, bound = (x <= low) | (x >= high), jnp.where(x <= low, low, jnp.where(x >= high, high, 0.0))
    return lax.custom_root(
        lambda x: jnp.where(on_bound, x - bound, slope(x)),
        x,
        solve=lambda _, x: x,
        tangent_solve=lambda linear, rhs: jnp.linalg.solve(jax.jacfwd(linear)(rhs), rhs),
    )
