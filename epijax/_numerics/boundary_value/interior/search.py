"""The search from one start: rounds of the barrier method, each on a finer mesh or at a smaller μ.

It commonly takes six to ten rounds and about a hundred Newton steps, of which half are on the first mesh.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from epijax._core.status import Status, first_failure
from epijax._numerics.boundary_value.interior.barrier_method import Iterate, follow_central_path
from epijax._numerics.boundary_value.interior.errors import Errors, estimate
from epijax._numerics.boundary_value.interior.global_error import Samples, change_since, sample
from epijax._numerics.boundary_value.interior.next_round import Decision, Plan, Round, decide
from epijax._numerics.boundary_value.interior.problem import (
    ControlProblem,
    Controls,
    Goal,
    Grid,
    Scalar,
    horizon_of,
    overwritten,
)
from epijax._numerics.boundary_value.interior.refinement import first_grid, refined
from epijax._numerics.boundary_value.interior.verdict import Verdict, judge
from epijax._numerics.control_flow.loops import repeat, repeat_while
from epijax._numerics.control_flow.trees import select

# μ at the end of the first round, and the error to which that round is solved.
_COARSE_BARRIER, _COARSE_ERROR = 1e-3, 1e-3
# Two starts have met if their costs and the moments of their controls are this near.
_SAME_COST, _SAME_MOMENTS = 4e-3, 0.03

# The cost, and two moments of each control.
Signature = Float[Array, " 1+2*controls"]


class Start(NamedTuple):
    """Constant controls, and the first μ. A large one is safer, but draws the controls from their bounds."""

    controls: Controls
    barrier: Scalar


class BarrierSolution(NamedTuple):
    """`cost` is corrected for the smoothing. The path has right derivatives up to the order `smoothness`."""

    grid: Grid
    quartics: Array
    barrier: Scalar
    cost_scale: Scalar
    cost: Scalar
    smoothness: Array
    code: Array


class Rivals(NamedTuple):
    """Of the searches so far: the least cost, and their signatures after their first and last rounds."""

    cost: Scalar
    signatures: Float[Array, "starts 2 signature"]


class Outcome(NamedTuple):
    """A search `is_beaten` if it was seen to lead where a rival did, or somewhere dearer."""

    cost: Scalar
    # What some feasible path on its way is known not to exceed, even if the search later failed.
    bound: Scalar
    signatures: Float[Array, "2 signature"]
    smoothness: Array
    is_beaten: Array
    has_ended: Array
    code: Array


class _SearchState(NamedTuple):
    """Between rounds. The `iterate` is already on the mesh of the `plan`."""

    number: Array
    plan: Plan
    iterate: Iterate
    errors: Errors
    verdict: Verdict
    # Of the solution before the last halving.
    reference: Samples
    outcome: Outcome


def search(
    problem: ControlProblem, start: Start, asked: Goal, nodes: int, rivals: Rivals
) -> tuple[BarrierSolution, Outcome]:
    controls, barrier = start
    grid, cost_scale = first_grid(problem, controls, barrier, nodes)

    def advance(last: _SearchState) -> _SearchState:
        # A path that meets an edge has no second derivatives, so the mesh need not serve them.
        goal = asked._replace(order=jnp.minimum(asked.order, jnp.where(last.errors.worst.edges > 0, 1, 2)))
        rough = goal._replace(tolerance=last.plan.roughness * goal.tolerance)
        solved = follow_central_path(problem, last.iterate, last.plan.barrier, cost_scale, rough)

        leniency = last.verdict.leniency(last.plan.halves)
        errors = estimate(problem, solved.grid, solved.barrier, cost_scale, goal, leniency, last.errors)
        samples = sample(problem, solved.grid, solved.workspace.feedback)
        change = change_since(last.reference, samples)
        verdict = judge(problem, solved, errors, change, goal.tolerance, last.verdict, last.plan.halves)

        now = Round(last.number, last.plan, leniency, solved, errors, verdict)
        decision = decide(problem, now, goal)
        outcome = _outcome(problem, now, decision, goal, cost_scale, rivals, last.outcome)
        iterate = _on_next_mesh(problem, now, decision.plan, goal, wanted=~outcome.has_ended)
        reference = select(decision.plan.halves, samples, last.reference)
        return _SearchState(last.number + 1, decision.plan, iterate, errors, verdict, reference, outcome)

    first = _first_state(problem, Iterate.first(problem, grid, barrier), asked, jnp.isfinite(cost_scale))
    last = repeat_while(lambda now: ~now.outcome.has_ended, advance, first)
    end, outcome, quartics = last.iterate, last.outcome, last.errors.by_interval.quartics
    found = BarrierSolution(
        end.grid, quartics, end.barrier, cost_scale, outcome.cost, outcome.smoothness, outcome.code
    )
    return found, outcome


def _first_state(problem: ControlProblem, iterate: Iterate, goal: Goal, has_arrived: Array) -> _SearchState:
    """The search has already ended if its roll-out has not arrived at the horizon."""
    grid, nodes = iterate.grid, len(iterate.grid.rows)
    no, count, unknown = jnp.asarray(False), jnp.int32(0), jnp.full((), jnp.nan)
    roughness = jnp.maximum(_COARSE_ERROR / goal.tolerance, 1.0)
    failure = jnp.where(grid.intervals == grid.capacity, Status.INACCURATE, Status.NOT_FINITE)
    signatures = jnp.full((2, 1 + 2 * problem.counts.controls), unknown)
    return _SearchState(
        count,
        Plan(jnp.ones(nodes, jnp.int32), grid.intervals, no, no, jnp.full((), _COARSE_BARRIER), roughness),
        iterate,
        Errors.blank(problem, nodes),
        Verdict.blank(),
        Samples.blank(problem, nodes),
        Outcome(
            unknown,
            jnp.full((), jnp.inf),
            signatures,
            count,
            no,
            ~has_arrived,
            first_failure((has_arrived, failure)),
        ),
    )


def _outcome(
    problem: ControlProblem,
    now: Round,
    decision: Decision,
    goal: Goal,
    cost_scale: Scalar,
    rivals: Rivals,
    before: Outcome,
) -> Outcome:
    solved, (_, worst, totals) = now.solved, now.errors
    cost = cost_scale * (solved.cost - solved.cost_bias)
    signature = jnp.append(cost, _moments(problem, solved.grid))
    doubt = 2 * cost_scale * (abs(solved.cost_bias) + totals.cost_error)
    doubt += jnp.where(now.number > 0, 2 * abs(cost - before.cost), 0.02 * abs(cost))
    is_beaten = (cost - doubt > rivals.cost) | _has_met(signature, rivals.signatures, solved.barrier)
    is_beaten &= solved.has_converged & problem.minimise
    is_feasible = solved.has_converged & (now.number > 0) & (worst.violation < _COARSE_ERROR)
    bound = jnp.where(is_feasible, cost + doubt, before.bound)

    has_derivatives = (worst.layers <= 1) & now.verdict.halvings.response_holds & ~now.verdict.is_one_of_many
    smoothness = has_derivatives * jnp.minimum(goal.order, jnp.where(worst.edges > 0, 1, 2))
    signatures = jnp.stack([jnp.where(now.number == 0, signature, before.signatures[0]), signature])
    has_ended = decision.is_solved | is_beaten | (decision.code != 0)
    return Outcome(cost, bound, signatures, smoothness.astype(jnp.int32), is_beaten, has_ended, decision.code)


def _on_next_mesh(problem: ControlProblem, now: Round, plan: Plan, goal: Goal, wanted: Array) -> Iterate:
    solved, slopes = now.solved, now.errors.by_interval.slopes
    spare = Grid(solved.workspace.trial, plan.intervals)
    finer = refined(problem, solved.grid, slopes, plan.pieces, plan.barrier, goal.tolerance, spare, wanted)
    return solved._replace(
        grid=overwritten(solved.grid, finer, wanted),
        workspace=solved.workspace._replace(trial=finer.rows),
        barrier=jnp.where(wanted, plan.barrier, solved.barrier),
    )


def _moments(problem: ControlProblem, grid: Grid) -> Float[Array, "2 controls"]:
    """The mean of each control over time, and its mean when later times count for more."""
    first, horizon = problem.stops()[0], horizon_of(problem)

    def add(k: Array, sums: Array) -> Array:
        node, end = grid.node(problem, k), grid.node(problem, k + 1).time
        weights = (end - node.time) * jnp.stack([1.0, (node.time + end - 2 * first) / horizon])
        return sums + weights[:, None] * jnp.mean(node.controls, axis=0)

    return repeat(grid.intervals, add, jnp.zeros((2, problem.counts.controls))) / horizon


def _has_met(signature: Signature, earlier: Array, barrier: Scalar) -> Array:
    """Costs must agree better as the barrier falls, or a near tie between two regimes would be missed."""
    of_cost = jnp.maximum(_SAME_COST * barrier / _COARSE_BARRIER, 1e-5) * abs(signature[0])
    allowed = jnp.append(of_cost, _SAME_MOMENTS * abs(signature[1:]) + 3 * barrier)
    return jnp.any(jnp.all(abs(earlier - signature) <= allowed, axis=-1))
