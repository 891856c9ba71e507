"""The primal-dual interior-point iteration on one mesh, down to a given barrier parameter μ.

Each step is Newton's, damped until a minimisation is convex, and cut short of the boundary. A filter accepts
it if it lowers either the cost or the infeasibility. A game has no cost to lower, so there a step need only
keep the infeasibility small. Whenever the iterate is near the central path, μ falls. A step costs one Riccati
sweep, and one pass over the mesh for each length that is tried.

Source: the filter line search is Ipopt's, as its documentation of `FilterLSAcceptor` gives it, without the
second-order correction or the restoration phase.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from epijax._numerics.boundary_value.interior.newton_step import (
    Factorisation,
    Step,
    blank_feedback,
    factorise,
    substitute,
)
from epijax._numerics.boundary_value.interior.problem import (
    ControlProblem,
    Goal,
    Grid,
    Node,
    Scalar,
    overwritten,
    unpacker,
)
from epijax._numerics.boundary_value.interior.transcription import Damping, Interval, end_cost
from epijax._numerics.control_flow.loops import repeat, repeat_while
from epijax._numerics.control_flow.trees import row, with_row

_MOST_STEPS, _MOST_HALVINGS, _FILTER_ENTRIES = 250, 10, 8
# The most steps for which a search's first controls are held.
_MOST_HELD_STEPS = 5
# The share of a slack that a step may use up, and the factor by which μ falls. Both are usual values.
_TO_BOUNDARY, _BARRIER_FALL = 0.99, 0.2
# In logarithms of sizes, summed over the path: what any step may leave, and below which the cost must fall.
_MOST_INFEASIBLE, _NEARLY_FEASIBLE = 3.0, 1e-4
# The damping at which the iteration gives up, and the share of a known want of convexity that a step keeps.
_MOST_DAMPING, _FORGETTING = 1e12, 0.6
# A minimisation has stalled after this many steps in a row that promise no gain, or so many in all.
_IDLE_STEPS, _CREEPING_STEPS = 4, 100


class Workspace(NamedTuple):
    """Buffers whose contents do not outlive an iteration."""

    feedback: Array
    step: Array
    trial: Array


class Iterate(NamedTuple):
    """Costs are in units of the cost's scale. A bias is a derivative in log μ."""

    grid: Grid
    workspace: Workspace
    barrier: Scalar
    damping: Damping
    cost: Scalar
    cost_bias: Scalar
    state_bias: Scalar
    has_converged: Array
    # Whether it ended only because the cost had stopped falling, with the damping still needed.
    has_stalled: Array
    steps: Array

    @classmethod
    def first(cls, problem: ControlProblem, grid: Grid, barrier: Scalar) -> Self:
        """The controls are held at first, while the states and costates come to fit them."""
        zero, no = jnp.zeros(()), jnp.asarray(False)
        spare = jnp.zeros_like(grid.rows)
        workspace = Workspace(blank_feedback(problem, len(spare)), spare, spare)
        return cls(grid, workspace, barrier, Damping(zero, ~no), zero, zero, zero, no, no, jnp.int32(0))


class _Search(NamedTuple):
    iterate: Iterate
    # Pairs of a merit and an infeasibility that later steps must improve on.
    filter: Array
    # The damping at which the problem was lately found not to be convex.
    too_little: Scalar
    idle_steps: Array
    has_ended: Array


def follow_central_path(
    problem: ControlProblem, start: Iterate, final_barrier: Scalar, cost_scale: Scalar, goal: Goal
) -> Iterate:
    # Derivatives read the curvature of the smoothing, which is right only very near to the solution.
    tolerance, most_curvature = goal.tolerance, jnp.where(goal.order > 0, 0.1, 1.0)
    empty = jnp.full((_FILTER_ENTRIES, 2), jnp.inf)

    def improve(search: _Search) -> _Search:
        now = search.iterate
        grid, (feedback, steps, trial), (amount, is_held) = now.grid, now.workspace, now.damping
        factors = factorise(problem, grid, now.barrier, cost_scale, now.damping, feedback)
        step = substitute(problem, grid, now.barrier, cost_scale, factors, steps)
        trial, length, by_cost = _line_search(problem, now, cost_scale, factors, step, search.filter, trial)
        grid = overwritten(grid, Grid(trial, grid.intervals), wanted=length > 0)

        # Newton's method leaves an error of about the square of its last step.
        is_undamped = ~is_held & (amount <= 10 * now.barrier)
        is_centred = ~is_held & (length > 0.5) & (step.size * (1 + amount) < 0.3)
        error = step.size * jnp.maximum(step.size, jnp.minimum(step.curvature, 1.0))
        is_solved = (
            (length == 1)
            & (error <= tolerance)
            & (step.dual_blocking < 1)
            & (step.curvature < most_curvature)
        )
        is_idle = (abs(step.merit_slope) < 0.1 * tolerance) & (factors.infeasibility < 100 * tolerance)
        idle_steps = jnp.where(
            factors.is_usable, (search.idle_steps + 1) * (is_idle & (amount < 1)), search.idle_steps
        )
        is_creeping = (now.steps >= start.steps + _CREEPING_STEPS) & (
            factors.infeasibility < _NEARLY_FEASIBLE
        )
        has_stalled = (
            ((idle_steps >= _IDLE_STEPS) | is_creeping) & ~is_undamped & (length > 0.5) & problem.minimise
        )
        has_converged = ((is_solved & is_undamped) | has_stalled) & (now.barrier <= final_barrier)
        barrier = jnp.where(is_centred, jnp.maximum(_BARRIER_FALL * now.barrier, final_barrier), now.barrier)

        entry = jnp.stack([factors.merit, factors.infeasibility])
        entries = jnp.where((length > 0) & ~by_cost, jnp.vstack([entry, search.filter[:-1]]), search.filter)
        is_stuck = factors.is_usable & (length == 0)
        too_little = jnp.where(factors.is_usable, _FORGETTING * search.too_little, amount)
        amount = _next_damping(now, step, length, is_solved, search.too_little)
        return _Search(
            Iterate(
                grid,
                Workspace(factors.feedback, step.rows, trial),
                barrier,
                Damping(amount, is_held & (length < 1) & (now.steps < start.steps + _MOST_HELD_STEPS)),
                factors.cost + length * step.cost_change,
                step.cost_bias,
                step.state_bias,
                has_converged,
                has_stalled,
                now.steps + 1,
            ),
            jnp.where(is_stuck | is_held | (barrier < now.barrier), empty, entries),
            too_little,
            idle_steps,
            has_converged | ~(amount < _MOST_DAMPING) | (now.steps >= start.steps + _MOST_STEPS),
        )

    first = _Search(start, empty, jnp.zeros(()), jnp.int32(0), jnp.asarray(False))
    return repeat_while(lambda search: ~search.has_ended, improve, first).iterate


def _next_damping(now: Iterate, step: Step, length: Scalar, is_solved: Array, too_little: Scalar) -> Scalar:
    """Higher after a step that was cut short or refused. Otherwise lower, but clear of `too_little`."""
    amount, least = now.damping.amount, jnp.minimum(now.barrier, 1e-3)
    raised = jnp.maximum(jnp.where(length == 0, 5.0, 3.0) * amount, 10 * least)
    lowered = jnp.where(is_solved, 0.0, jnp.where(step.size < 0.01, 0.03, 0.3) * amount)
    lowered = jnp.maximum(lowered, jnp.minimum(jnp.where(is_solved, 0.5, 2.0) * too_little, amount))
    return jnp.where(length < 0.3 * _longest(step), raised, jnp.where(lowered < 0.1 * least, 0.0, lowered))


def _longest(step: Step) -> Scalar:
    return jnp.minimum(1.0, _TO_BOUNDARY / jnp.maximum(step.blocking, 1e-3))


def _line_search(
    problem: ControlProblem,
    now: Iterate,
    cost_scale: Scalar,
    factors: Factorisation,
    step: Step,
    entries: Array,
    into: Array,
) -> tuple[Array, Scalar, Array]:
    """The rows after the step, its length, which is zero if none will do, and whether the cost judged it."""
    merit, infeasibility, is_held = factors.merit, factors.infeasibility, now.damping.held
    rounding = 1e-13 * (1 + abs(merit))

    def judged_by_cost(length: Scalar) -> Array:
        return (infeasibility < _NEARLY_FEASIBLE) & (-length * step.merit_slope > infeasibility)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, length, _, halvings = carry
        length /= 2
        rows, new_merit, new_infeasibility = _trial(problem, now, cost_scale, step.rows, length, rows)
        is_safe = new_infeasibility <= jnp.maximum(_MOST_INFEASIBLE, infeasibility)
        falls = new_merit <= merit + 1e-4 * length * step.merit_slope + rounding
        improves = (new_infeasibility < (1 - 1e-4) * infeasibility) | (
            new_merit < merit - 1e-4 * infeasibility
        )
        is_new = jnp.all((new_merit < entries[:, 0]) | (new_infeasibility < entries[:, 1]))
        is_better = jnp.where(judged_by_cost(length), falls, improves) & is_new
        # Near a solution, Newton's step is better than any test of it.
        is_free = is_held | (length * step.size < 1e-4) | (not problem.minimise)
        return rows, length, is_safe & jnp.isfinite(new_merit) & (is_better | is_free), halvings + 1

    wanted = factors.is_usable & jnp.isfinite(step.size)
    first: tuple[Array, ...] = (
        into,
        2 * jnp.where(is_held, 1.0, _longest(step)),
        jnp.asarray(False),
        jnp.int32(0),
    )
    rows, length, accepted, _ = lax.while_loop(
        lambda carry: wanted & ~carry[2] & (carry[3] < _MOST_HALVINGS), attempt, first
    )
    return rows, jnp.where(accepted, length, 0.0), judged_by_cost(length)


def _trial(
    problem: ControlProblem, now: Iterate, cost_scale: Scalar, steps: Array, length: Scalar, into: Array
) -> tuple[Array, Scalar, Scalar]:
    """The rows after a step of this length, with their merit and their infeasibility."""
    grid, unpack = now.grid, unpacker(problem)

    def stepped(k: Array) -> Node:
        k = jnp.minimum(k, grid.intervals)
        node, step = grid.node(problem, k), unpack(row(steps, k))
        moved = unpack(row(grid.rows, k) + length * row(steps, k))
        # The multipliers take the whole step, but none falls far below the central path.
        least = 0.1 * jnp.minimum(node.multipliers, now.barrier * node.weights / moved.slacks)
        least = jnp.maximum(least, 1e-3 * node.multipliers * (step.multipliers < -node.multipliers))
        moved = moved._replace(multipliers=jnp.maximum(node.multipliers + step.multipliers, least))
        kept = lambda name: jnp.where(now.damping.held, getattr(node, name), getattr(moved, name))
        return moved._replace(**{name: kept(name) for name in ("slacks", "excess", "multipliers")})

    def add(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        interval = Interval(problem, stepped(k), stepped(k + 1), now.barrier, cost_scale)
        terms = interval.terms(with_costates=False)
        found = jnp.stack(interval.merit(terms.cost, terms.defects, terms.constraints))
        return with_row(carry[0], k, interval.start.packed()), carry[1] + jnp.where(
            k < grid.intervals, found, 0.0
        )

    rows, (merit, infeasibility) = repeat(grid.intervals + 1, add, (into, jnp.zeros(2)))
    last = Grid(rows, grid.intervals).node(problem, grid.intervals)
    return rows, merit + end_cost(problem, last.states, cost_scale), infeasibility
