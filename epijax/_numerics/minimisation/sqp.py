"""Sequential quadratic programming with a damped BFGS Hessian: the default method.

Each direction minimises a quadratic model under the linearised constraints. A `line_search` then lowers the
cost plus a penalty on the constraints.

The method never calls the function. It proposes a trial and is told the result, so that it compiles once
for all problems of one size, and the function compiles once.

A step costs one Jacobian and one quadratic programme, which is cubic in the variables.

Source: the docstring of `scipy.optimize.BFGS`, for the damped update and its 0.2 (it cites Nocedal and
Wright, Numerical Optimization).
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from epijax._numerics.control_flow.trees import select
from epijax._numerics.minimisation.function import Point
from epijax._numerics.minimisation.interior_point import QuadraticProgramme, Step
from epijax._numerics.minimisation.line_search import (
    MOST_TRIALS,
    ROUNDING,
    Direction,
    LineSearch,
    judge_trial,
    merit_of,
    new_line_search,
)
from epijax._numerics.minimisation.state import (
    Phase,
    Search,
    Settings,
    constraint_scales,
    large_move,
    largest_slope,
    with_kkt_errors,
    with_next_phase,
)
from epijax._numerics.minimisation.working_set import solve_on_working_set

# In large moves: the first step of each variable, and its longest.
_FIRST_MOVE, _LONGEST_MOVE = 0.2, 4.0
# BFGS learns about one curvature a step, which past this many variables is too slow to correct a first guess.
_MOST_LEARNT_IN_TURN = 128


class _Progress(NamedTuple):
    """What shows the method to be stuck. It then restarts, with a new diagonal Hessian."""

    idle_moves: Int[Array, ""]  # since the merit fell or the residual halved
    merit_lost: Float[Array, ""]  # to moves across kinks, and not yet regained
    least_residual: Float[Array, ""]
    outputs_at_restart: Float[Array, " outputs"]


class _State(NamedTuple):
    jacobian: Float[Array, "outputs variables"]
    hessian: Float[Array, "variables variables"]
    step: Step
    penalties: Float[Array, " constraints"]
    line: LineSearch
    progress: _Progress
    is_first: Bool[Array, ""]
    sets_scale: Bool[Array, ""]  # whether the next trial is the first since a start or a restart


@dataclasses.dataclass(frozen=True)
class SQP:
    uses_jacobian = True
    # How near it comes to a kink, in multiples of the tolerance.
    kink_radius = 3

    def begin(self, point: Point, settings: Settings) -> _State:
        x, nothing, unset = point.x, jnp.zeros_like(point.outputs[1:]), jnp.array(jnp.inf, dtype=float)
        return _State(
            point.jacobian,
            _first_hessian(x, point.jacobian[0], settings),
            Step(jnp.zeros_like(x), nothing, jnp.zeros(x.shape, jnp.int32)),
            nothing,
            new_line_search(),
            _Progress(jnp.int32(0), jnp.zeros(()), unset, jnp.append(unset, nothing)),
            is_first=jnp.array(True),
            sets_scale=jnp.array(True),
        )

    def advance(self, search: Search, trial: Point, settings: Settings) -> Search:
        """Judge the trial, learn from it, and propose the next: along this step or along a new one."""
        state: _State = search.method
        here = Point(search.x, search.outputs, state.jacobian)
        # Move to the trial if the line search accepts it.
        direction = Direction(state.step, state.hessian, state.penalties)
        accepted, line, merit_change = judge_trial(state.line, here, trial, direction, search.slope_scale)
        accepted |= state.is_first
        point = select(accepted, trial, here)

        # Update the Hessian, or start it afresh if the method is stuck.
        progress, stuck, stalled = _check_progress(search, point, line, accepted, merit_change)
        restarts, needs_step = stuck & ~stalled, (accepted | stuck) & ~stalled
        hessian = _next_hessian(search, point, stuck, settings)
        slope_scale = _next_slope_scale(search, point, trial, restarts, settings)

        # After a move or a restart, solve the quadratic programme for a new step.
        scales, violation_scales = constraint_scales(point, settings)
        needed = needs_step & (search.phase == Phase.SEARCHING)
        step = _quadratic_step(point, hessian, state.step, scales, slope_scale, settings, needed)
        step = select(needs_step & jnp.all(jnp.isfinite(step.d)), step, state.step)
        # The merit has the problem's minimum only if each penalty exceeds its multiplier.
        penalties = jnp.maximum(1.5 * step.multipliers, (state.penalties + step.multipliers) / 2)
        penalties, line = select(needs_step, (penalties, new_line_search()), (state.penalties, line))

        # Propose the next trial, and test the KKT conditions here.
        search = search._replace(
            trial=_along(point.x, step, line.length, settings),
            x=point.x,
            outputs=point.outputs,
            multipliers=step.multipliers,
            gradient=jnp.append(1.0, step.multipliers) @ point.jacobian,
            slope_scale=slope_scale,
        )
        search = with_kkt_errors(search, violation_scales, settings)
        halved = progress._replace(idle_moves=jnp.int32(0), least_residual=search.residual)
        progress = select(search.residual < progress.least_residual / 2, halved, progress)
        sets_scale = restarts | state.is_first | (state.sets_scale & ~trial.finite)
        state = _State(point.jacobian, hessian, step, penalties, line, progress, jnp.array(False), sets_scale)
        return with_next_phase(search._replace(method=state), stalled, settings)


def _check_progress(
    search: Search, point: Point, line: LineSearch, accepted: Array, merit_change: Array
) -> tuple[_Progress, Array, Array]:
    """The new progress, whether it is stuck, and whether it has stalled: stuck again with no gain."""
    state: _State = search.method
    before, merit = state.progress, merit_of(point.outputs, state.penalties)
    lost = before.merit_lost + jnp.where(accepted, merit_change, 0.0)
    has_gained = lost < -ROUNDING * abs(merit) - 1e-25 * search.slope_scale
    idle_moves = jnp.where(has_gained, 0, before.idle_moves + accepted)
    can_move = jnp.any(search.x + (line.long - line.short) * state.step.d / 4 != search.x)
    stuck = (~accepted & (~can_move | (line.trials >= MOST_TRIALS))) | (idle_moves > 5 + point.x.size // 2)
    gain = merit_of(before.outputs_at_restart, state.penalties) - merit
    stalled = stuck & ~(gain > 1e-9 * abs(merit) + 1e-14 * search.slope_scale)
    outputs = jnp.where(stuck, point.outputs, before.outputs_at_restart)
    progress = _Progress(
        jnp.where(stuck, 0, idle_moves), jnp.maximum(lost, 0.0), before.least_residual, outputs
    )
    return progress, stuck, stalled


def _next_hessian(search: Search, point: Point, stuck: Array, settings: Settings) -> Array:
    state, weights = search.method, jnp.append(1.0, search.multipliers)
    gradient_change = weights @ (point.jacobian - state.jacobian)
    hessian, move = state.hessian, point.x - search.x
    if len(move) > _MOST_LEARNT_IN_TURN:
        hessian = _with_secants(hessian, move, gradient_change)
    updated = _bfgs_update(hessian, move, gradient_change, state.line)
    return jnp.where(stuck, _first_hessian(point.x, weights @ point.jacobian, settings), updated)


def _next_slope_scale(
    search: Search, point: Point, trial: Point, restarts: Array, settings: Settings
) -> Array:
    """The first trial after each start counts even if it is refused.

    So neither a start on a cliff nor one at the minimum distorts the test of convergence.
    """
    seen = select(search.method.sets_scale & trial.finite & ~restarts, trial, point)
    return jnp.maximum(search.slope_scale * ~restarts, largest_slope(seen.x, seen.jacobian[0], settings))


def _first_hessian(x: Array, gradient: Array, settings: Settings) -> Array:
    """A diagonal Hessian under which each variable makes a like move, however much or little it matters."""
    size = jnp.where(settings.high > settings.low, large_move(x, settings), 1.0)
    slopes = abs(gradient) * size
    known = slopes > 0
    typical = jnp.exp(jnp.sum(jnp.log(jnp.where(known, slopes, 1.0))) / jnp.maximum(jnp.sum(known), 1))
    slopes = jnp.where(known, jnp.maximum(slopes, 1e-10 * jnp.max(slopes)), typical)
    return jnp.diag(slopes / (_FIRST_MOVE * size**2))


def _with_secants(hessian: Array, move: Array, gradient_change: Array) -> Array:
    """A Hessian that is still diagonal, raised to the curvature that each variable met in its move."""
    secants = gradient_change / move
    known = jnp.isfinite(secants) & (secants > 0)
    typical = jnp.exp(jnp.mean(jnp.log(jnp.where(known, secants, 1.0)), where=known))
    diagonal = jnp.diag(hessian)
    is_first = jnp.any(known) & (jnp.count_nonzero(hessian) <= len(move))
    return jnp.where(is_first, jnp.diag(jnp.maximum(diagonal, jnp.where(known, secants, typical))), hessian)


def _bfgs_update(hessian: Array, move: Array, gradient_change: Array, line: LineSearch) -> Array:
    """BFGS, with Powell's damping to keep the Hessian positive definite."""
    expected, found = move @ hessian @ move, move @ gradient_change
    # BFGS is slow to unlearn too high a curvature, so a full step that finds less scales all of it down.
    shrink = jnp.where(line.trials == 0, jnp.clip(found / expected, 0.5, 1.0), 1.0)
    image, expected = shrink * hessian @ move, shrink * expected
    share = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1.0)
    gradient_change = share * gradient_change + (1 - share) * image
    updated = (
        shrink * hessian
        - jnp.outer(image, image) / expected
        + jnp.outer(gradient_change, gradient_change) / (move @ gradient_change)
    )
    return jnp.where((expected > 0) & jnp.all(jnp.isfinite(updated)), updated, hessian)


def _quadratic_step(
    point: Point,
    hessian: Array,
    last: Step,
    scales: Array,
    slope_scale: Array,
    settings: Settings,
    needed: Array,
) -> Step:
    """The step of the quadratic programme, which is posed in units that make each term about one."""
    x, size = point.x, large_move(point.x, settings)
    unit = jnp.maximum(largest_slope(x, point.jacobian[0], settings), 1e-6 * slope_scale)
    unit = jnp.where(unit > 0, unit, 1.0)
    stretch = jnp.where(size > 0, size, 1.0)
    programme = QuadraticProgramme(
        hessian * jnp.outer(stretch, stretch) / unit,
        point.jacobian[0] * size / unit,
        point.jacobian[1:] * size / scales[:, None],
        point.outputs[1:] / scales,
        jnp.maximum((settings.low - x) / stretch, -_LONGEST_MOVE),
        jnp.minimum((settings.high - x) / stretch, _LONGEST_MOVE),
    )
    step = solve_on_working_set(programme, last.multipliers * scales / unit, needed)
    return Step(step.d * size, step.multipliers * unit / scales, step.side)


def _along(x: Array, step: Step, length: Array, settings: Settings) -> Array:
    """The trial point, exactly on each bound that it would reach but for rounding."""
    trial = x + length * step.d
    bound = jnp.where(step.side < 0, settings.low, settings.high)
    arrived = (step.side != 0) & (abs(trial - bound) <= 1e-15 * (abs(x) + abs(trial)))
    return jnp.clip(jnp.where(arrived, bound, trial), settings.low, settings.high)
