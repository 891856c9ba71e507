"""A line search on the merit f + sum(penalties * max(0, c)), one trial at a time.

It asks only for the weak Wolfe conditions, under which BFGS also converges at a kink, and it backs away from
a trial that is not finite.

Source: the manual of HANSO (rHanso), for BFGS with a weak Wolfe search at kinks.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from epijax._numerics.minimisation.function import Point
from epijax._numerics.minimisation.interior_point import Step

# Wolfe's constants of sufficient decrease and of curvature. The first is the customary one.
_ARMIJO, _CURVATURE = 1e-4, 0.7
MOST_TRIALS = 30  # which shrink a step at least a billionfold
ROUNDING = 1e-11  # the relative change in the merit that may be noise


class LineSearch(NamedTuple):
    """The trial is at `length` along the step. The search has found `short` too short and `long` too long."""

    length: Float[Array, ""]
    short: Float[Array, ""]
    long: Float[Array, ""]
    failed_beyond: Bool[Array, ""]
    trials: Int[Array, ""]


class Direction(NamedTuple):
    """A step, the Hessian of the model that it minimises, and the penalties under which it is a descent."""

    step: Step
    hessian: Float[Array, "variables variables"]
    penalties: Float[Array, " constraints"]


def new_line_search() -> LineSearch:
    return LineSearch(jnp.ones(()), jnp.zeros(()), jnp.ones(()), jnp.array(False), jnp.int32(0))


def merit_of(outputs: Array, penalties: Array) -> Array:
    return outputs[0] + penalties @ jnp.maximum(outputs[1:], 0.0)


def judge_trial(
    line: LineSearch, here: Point, trial: Point, direction: Direction, slope_scale: Array
) -> tuple[Array, LineSearch, Array]:
    """Whether to move to the trial, where to try next if not, and the change in merit."""
    merit = _merit_along(here, trial, direction)
    # The weak Wolfe conditions: the merit falls enough, and its slope has flattened.
    has_fallen = merit.change < jnp.minimum(_ARMIJO * line.length * merit.first_slope, 0.0)
    decreases = trial.finite & (has_fallen | merit.hides_descent)
    is_flatter = merit.slope >= _CURVATURE * merit.first_slope
    is_far_enough = is_flatter | (line.trials == 0) | line.failed_beyond | (line.trials >= MOST_TRIALS - 5)
    # From exactly on a kink no trial may be lower. A tiny move across it teaches the Hessian where it lies.
    is_stuck = (line.trials >= 6) & (line.short == 0)
    crosses_kink = is_stuck & trial.finite & (merit.slope > 0) & (merit.change <= 1e-9 * slope_scale)
    moves = ((decreases & is_far_enough) | crosses_kink) & jnp.any(trial.x != here.x)
    return moves, _narrowed(line, merit, decreases, trial.finite), merit.change


class _MeritAlong(NamedTuple):
    """Between here and a trial. Where rounding hides its change, the Lagrangian's slopes show a descent."""

    first_slope: Array
    slope: Array
    change: Array
    hides_descent: Array


def _merit_along(here: Point, trial: Point, direction: Direction) -> _MeritAlong:
    d, penalties = direction.step.d, direction.penalties
    merit = merit_of(here.outputs, penalties)
    predicted = merit_of(here.outputs + here.jacobian @ d, penalties) - merit
    change = merit_of(trial.outputs, penalties) - merit
    gradient_change = jnp.append(1.0, direction.step.multipliers) @ (trial.jacobian - here.jacobian) @ d
    return _MeritAlong(
        jnp.where(jnp.any(here.outputs[1:] > 0), predicted, here.jacobian[0] @ d),
        jnp.append(1.0, penalties * (trial.outputs[1:] > 0)) @ trial.jacobian @ d,
        change,
        (change <= ROUNDING * abs(merit)) & (gradient_change <= 1.8 * d @ direction.hessian @ d),
    )


def _narrowed(line: LineSearch, merit: _MeritAlong, decreases: Array, is_finite: Array) -> LineSearch:
    """The bracket after a trial: by a parabola until some step is too short, and then by halves."""
    short, long = jnp.where(decreases, line.length, line.short), jnp.where(decreases, line.long, line.length)
    predicted = merit.first_slope * line.length
    parabola = -predicted / (2 * (merit.change - predicted))
    fraction = jnp.where((short == 0) & jnp.isfinite(parabola), jnp.clip(parabola, 0.1, 0.5), 0.5)
    failed_beyond = jnp.where(decreases, line.failed_beyond, ~is_finite)
    return LineSearch(short + fraction * (long - short), short, long, failed_beyond, line.trials + 1)
