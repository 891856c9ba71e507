"""Estimating the spreads of a hierarchical fit: the priors' step sizes, and the noise's parameters.

The joint mode is useless for these, since a walk with no steps, or one through every datum with no noise, has
an infinite density. So the other parameters u are integrated out by Laplace's approximation, which leaves

    F(θ) = cost(û, θ) + ½ log det H(θ) - Σ log θ,

with û the mode at the spreads θ and H the curvature there. The last term makes it the density of log θ, whose
mode is never at zero. Rounds alternate a search for û with one Newton step in log θ. The step ignores how H
moves with û, and its curvature is the average information, ∂²cost/∂θ² - ½ Bᵀ H⁻¹ B with B = ∂²cost/∂u∂θ.
For a linear model this is restricted maximum likelihood by the AI algorithm, as in the R package gremlin
(its manual page `reml`). A round costs a few Jacobians and one inverse of H.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from epijax._numerics.control_flow.loops import repeat_while
from epijax._numerics.minimisation.gauss_newton import Minimum, Quadratic, gauss_newton, unsearched
from epijax._tools.fitting.objective import Matrix, Objective, Vector

Spreads = Float[Array, " spreads"]

# Twice the log density still to be gained: the spreads are then within 0.03 of a standard error.
_SETTLED = 1e-3
# The search for û is only as exact as the next step in θ needs, between these tolerances.
_FINEST_SEARCH, _COARSEST_SEARCH = 1e-5, 0.1
_LONGEST_STEP = 1.0  # in log θ


class Marginal(NamedTuple):
    """F and its derivatives in log θ, and the Hessian in all parameters that has F's for its marginal."""

    value: Array
    gradient: Spreads
    curvature: Float[Array, "spreads spreads"]
    hessian: Matrix


class _Round(NamedTuple):
    best: Minimum
    marginal: Marginal
    start: Vector  # of the next search
    step: Spreads
    radius: Spreads
    tolerance: Array
    done: Bool[Array, ""]


def search_with_spreads(
    objective: Objective, expand: Callable[[Vector], Quadratic], start: Vector, max_steps: Array
) -> tuple[Minimum, Matrix]:
    """The mode at the best spreads, with F as its value, and the Hessian there."""
    is_spread, own = objective.is_spread, np.flatnonzero(objective.is_spread)

    def advance(last: _Round) -> _Round:
        # Find û with the spreads held.
        low, high = (jnp.where(is_spread, last.start, bound) for bound in (objective.low, objective.high))
        room = max_steps - last.best.steps
        best = gauss_newton(expand, last.start, low, high, objective.knee, room, last.tolerance)
        marginal = _marginal(objective, best)

        # Take a damped Newton step in log θ. A spread whose step turns back has overshot, and slows down.
        step = -jnp.linalg.solve(marginal.curvature + jnp.diag(abs(marginal.gradient)) / 2, marginal.gradient)
        shorter = jnp.maximum(abs(last.step) / 2, last.radius / 4)
        radius = jnp.where(step * last.step < 0, shorter, jnp.minimum(1.5 * last.radius, _LONGEST_STEP))
        step = jnp.clip(step, -radius, radius)
        gain = abs(marginal.gradient) @ abs(step)
        settled = (gain < _SETTLED) & (last.tolerance <= _SETTLED)
        best = best._replace(steps=best.steps + last.best.steps, converged=best.converged & settled)
        return _Round(
            best,
            marginal,
            jnp.clip(_moved(objective, best.x, step), objective.low, objective.high),
            step,
            radius,
            jnp.clip(gain / 10, _FINEST_SEARCH, _COARSEST_SEARCH),
            settled | ~jnp.isfinite(gain) | (best.steps >= max_steps),
        )

    blank, zeros = unsearched(expand, start), jnp.zeros(len(own))
    # A spread of zero has no logarithm.
    start = jnp.where(is_spread & (start == 0), jnp.minimum(objective.knee, objective.high), start)
    marginal = Marginal(blank.local.value, zeros, jnp.diag(zeros), blank.local.curvature)
    first = _Round(blank, marginal, start, zeros, zeros + _LONGEST_STEP, jnp.ones(()), blank.converged)
    last = repeat_while(lambda state: ~state.done, advance, first)
    local = last.best.local._replace(value=last.marginal.value)
    return last.best._replace(local=local), last.marginal.hessian


def _units(objective: Objective, x: Vector) -> Spreads:
    """How far each spread moves in a step of 1. One that may be negative has no logarithm."""
    return jnp.where((objective.low >= 0) & (x > 0), x, jnp.hypot(x, objective.knee))[objective.is_spread]


def _moved(objective: Objective, x: Vector, step: Spreads) -> Vector:
    """`x` after a `step` in log θ."""
    own = objective.is_spread
    change = _units(objective, x) * jnp.where(objective.low[own] >= 0, jnp.expm1(step), step)
    return x + change @ np.eye(len(x))[own]


def _marginal(objective: Objective, best: Minimum) -> Marginal:
    """F and its derivatives, at the mode `best` for the present spreads."""
    x, local, own = best.x, best.local, objective.is_spread
    is_inside, is_logged = (
        (objective.low < x) & (x < objective.high),
        (objective.low >= 0)[own] & (x[own] > 0),
    )
    covariance, log_determinant = _inverse(local.curvature, is_inside & ~own)
    value = local.value + log_determinant / 2 - jnp.sum(jnp.log(x[own]), where=is_logged)

    cost = _cost_derivatives(objective, best)
    response = covariance @ cost.cross
    of_determinant = _slope_of_half_log_determinant(objective, best, covariance)
    # The last term is for what the search for û left undone.
    gradient = cost.in_spreads + of_determinant - is_logged - cost.in_others @ response
    is_held = ((x <= objective.low)[own] & (gradient >= 0)) | ((x >= objective.high)[own] & (gradient <= 0))

    explained = cost.cross.T @ response
    curvature = _at_least_one(jnp.where(jnp.outer(~is_held, ~is_held), cost.direct - explained / 2, 0.0))
    return Marginal(
        jnp.where(jnp.isfinite(local.value), value, jnp.inf),
        jnp.where(is_held, 0.0, gradient),
        curvature,
        _joint_hessian(objective, best, curvature + explained, cost.cross),
    )


class _CostDerivatives(NamedTuple):
    """The gradients in log θ and in u, and how each of those moves with log θ: the second is B."""

    in_spreads: Spreads
    in_others: Vector
    direct: Matrix
    cross: Matrix


def _cost_derivatives(objective: Objective, best: Minimum) -> _CostDerivatives:
    x, own, means, jacobian = best.x, objective.is_spread, best.local.extra.means, best.local.extra.jacobian

    def gradients(step: Spreads) -> tuple[Spreads, Vector]:
        moved = _moved(objective, x, step)
        in_x, in_means = jax.grad(objective.cost, argnums=(0, 1))(moved, means)
        in_others = in_x + jacobian.transposed_times(ravel_pytree(in_means)[0])
        return in_x[own] * _units(objective, moved), jnp.where(own, 0.0, in_others)

    # Forward differences. The exact second derivatives of gammaln would take a third of a fit's compilation.
    size = jnp.finfo(x.dtype).eps ** (1 / 3)
    increments = jnp.where(x + 2 * size * jnp.hypot(x, objective.knee) > objective.high, -size, size)[own]
    in_spreads, in_others = jax.vmap(gradients)(jnp.vstack([jnp.zeros(own.sum()), jnp.diag(increments)]))
    direct, cross = ((rows[1:] - rows[0]).T / increments for rows in (in_spreads, in_others))
    return _CostDerivatives(in_spreads[0], in_others[0], direct, cross)


def _slope_of_half_log_determinant(objective: Objective, best: Minimum, covariance: Matrix) -> Spreads:
    """Of ½ log det H in log θ, which is that of ½ trace(H⁻¹ H) with the inverse held still."""
    means, jacobian = best.local.extra.means, best.local.extra.jacobian

    def half_trace(step: Spreads) -> Array:
        moved = _moved(objective, best.x, step)
        weights = ravel_pytree(objective.at(moved).information(means))[0]
        return jnp.sum(covariance * (jacobian.gram(weights) + objective.prior_curvature(moved))) / 2

    return jax.grad(half_trace)(jnp.zeros(objective.is_spread.sum()))


def _at_least_one(information: Matrix) -> Matrix:
    """The density of a logarithm curves by at least about 1 at its mode, which average information misses."""
    sizes, axes = jnp.linalg.eigh(information)
    return (axes * jnp.maximum(sizes, 1.0)) @ axes.T


def _joint_hessian(objective: Objective, best: Minimum, of_spreads: Matrix, cross: Matrix) -> Matrix:
    """Of all parameters in the units of x, given the blocks that are in log θ."""
    own = objective.is_spread
    to_x = np.eye(len(own))[own] / _units(objective, best.x)[:, None]
    mixed = cross @ to_x
    return jnp.where(np.outer(~own, ~own), best.local.curvature, to_x.T @ of_spreads @ to_x) + mixed + mixed.T


def _inverse(matrix: Matrix, live: Bool[Array, " free"]) -> tuple[Matrix, Array]:
    """The inverse over the `live` parameters, which is zero elsewhere, and the log determinant."""
    live &= jnp.diag(matrix) > 0
    unit = jax.lax.rsqrt(jnp.where(live, jnp.diag(matrix), 1.0))
    units, identity = jnp.outer(unit * live, unit * live), jnp.eye(len(matrix))
    root = jnp.linalg.cholesky(matrix * units + identity * jnp.where(live, 1e-11, 1.0))
    log_determinant = 2 * jnp.log(jnp.diag(root) / unit).sum()
    return jax.scipy.linalg.cho_solve((root, True), identity) * units, log_determinant
