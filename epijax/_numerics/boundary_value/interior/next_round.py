"""What follows a round of a search: a finer mesh and a smaller μ, or an end with its status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from epijax._core.status import Status, first_failure
from epijax._numerics.boundary_value.interior.barrier_method import Iterate
from epijax._numerics.boundary_value.interior.errors import Errors, Leniency
from epijax._numerics.boundary_value.interior.problem import ControlProblem, Goal, Scalar
from epijax._numerics.boundary_value.interior.refinement import pieces_needed
from epijax._numerics.boundary_value.interior.verdict import Verdict

# The share of μ that a round keeps, at the least. Newton's method needs more steps than a steeper fall saves.
_STEEPEST_FALL = 0.1
# A round need only be solved to this small a fraction of the errors that the one before it left.
_SETTLING = 30
# Below the first μ, Newton's method fails because of rounding, and so because of the tolerance. Rounding
# would swamp the second.
_DELICATE_BARRIER, _LEAST_BARRIER = 1e-10, 1e-14
# The second is for a search whose regret is too large, which a finer mesh seldom mends.
_MOST_ROUNDS, _MOST_ROUNDS_WITH_REGRET = 30, 4
# Of a whole search, so that a failure comes soon. The hardest random problems take about half as many.
_MOST_STEPS = 1000
# The share of the mesh's room that derivatives may take. The values may yet need the rest.
_SPARED = 0.9
# A search that fails this far outside a constraint, or at a crushing price, has found no way in.
_FAR_OUTSIDE = 1e-2


class Plan(NamedTuple):
    """For a round, which may stop its iteration at `roughness` times the tolerance."""

    pieces: Int[Array, " nodes"]
    intervals: Array
    halves: Array
    # Whether the mesh is refined to serve derivatives, or to test them.
    serves_derivatives: Array
    barrier: Scalar
    roughness: Scalar


class Round(NamedTuple):
    """A round that has been run: how it was planned and tested, and what it found."""

    number: Array
    plan: Plan
    leniency: Leniency
    solved: Iterate
    errors: Errors
    verdict: Verdict

    @property
    def has_settled(self) -> Array:
        """Whether the iteration came to rest, and the controls were tested as their kind requires."""
        verdict, has_stalled = self.verdict, self.solved.has_stalled
        was_too_lenient = self.leniency.on_controls & ~verdict.alternates
        is_sliding = has_stalled & verdict.flatness.is_flat & (verdict.flatness.stalled_rounds == 0)
        is_provisional = jnp.where(verdict.is_one_of_many, is_sliding, has_stalled | was_too_lenient)
        return (self.plan.roughness <= 3) & ~is_provisional

    @property
    def passes_local_tests(self) -> Array:
        return (self.verdict.excess <= 1) & self.has_settled

    @property
    def is_accurate(self) -> Array:
        passes_global_test = self.verdict.halvings.path_holds | self.verdict.is_one_of_many
        return self.passes_local_tests & (self.leniency.factor == 1) & passes_global_test


class Decision(NamedTuple):
    """The search goes on by this `plan`, unless it `is_solved` or has failed with a `code`."""

    plan: Plan
    is_solved: Array
    code: Array


def decide(problem: ControlProblem, now: Round, goal: Goal) -> Decision:
    plan = _plan(problem, now, goal)
    has_room = plan.intervals <= now.solved.grid.capacity
    has_time = now.number < jnp.where(now.verdict.has_too_much_regret, _MOST_ROUNDS_WITH_REGRET, _MOST_ROUNDS)
    has_time &= now.solved.steps < _MOST_STEPS
    can_go_on = _would_differ(now, plan) & has_room & has_time
    is_solved = now.is_accurate & ~(plan.serves_derivatives & can_go_on)
    return Decision(plan, is_solved, _status(now, is_solved, can_go_on, has_time))


def _plan(problem: ControlProblem, now: Round, goal: Goal) -> Plan:
    """Cut the intervals whose errors are too large or, once none is, halve them all. Lower μ by its bias."""
    verdict, grid, halvings = now.verdict, now.solved.grid, now.verdict.halvings
    is_unique, has_resolved_layers = ~verdict.is_one_of_many, now.errors.worst.layers <= 1

    # A layer is as thin as μ, so resolving it early would be wasted. Room is kept for the halving.
    wants_layers = (goal.order > 0) & is_unique & (verdict.bias < 3)
    room = wants_layers * _SPARED * grid.capacity / jnp.where(halvings.path_holds, 1, 2)
    cost_allowed = jnp.where(verdict.violation.is_crushing, jnp.inf, verdict.cost_allowed)
    cuts = pieces_needed(problem, grid, now.errors, cost_allowed, room)

    awaits_layers = cuts.resolve_layers & ~has_resolved_layers & (cuts.intervals > grid.intervals)
    awaits_response = has_resolved_layers & ~halvings.response_holds & (2 * grid.intervals <= room)
    halves = now.passes_local_tests & is_unique & ~awaits_layers & (~halvings.path_holds | awaits_response)
    pieces = jnp.where(halves, cuts.halved, cuts.pieces)

    fall = jnp.where(verdict.bias > 1, jnp.clip(0.5 / verdict.bias, _STEEPEST_FALL, 0.5), 1.0)
    return Plan(
        pieces=pieces,
        intervals=jnp.sum(pieces).astype(jnp.int32),
        halves=halves,
        serves_derivatives=awaits_layers | (halves & awaits_response),
        barrier=jnp.maximum(fall * now.solved.barrier, _LEAST_BARRIER),
        roughness=jnp.clip(verdict.excess / _SETTLING, 1.0, 1e3),
    )


def _would_differ(now: Round, plan: Plan) -> Array:
    """Whether another round would have a new mesh, a new μ, more to converge, or stricter tests."""
    is_refined = (plan.intervals > now.solved.grid.intervals) | (plan.barrier < now.solved.barrier)
    return is_refined | ~now.has_settled | ((now.leniency.factor > 1) & now.verdict.is_one_of_many)


def _status(now: Round, is_solved: Array, can_go_on: Array, has_time: Array) -> Array:
    """`INACCURATE` is kept for what more room or a larger tolerance would mend."""
    verdict, has_converged = now.verdict, now.solved.has_converged
    is_outside = ~has_converged & ((verdict.violation.largest > _FAR_OUTSIDE) | verdict.violation.is_crushing)
    is_sound = has_converged & (is_solved | can_go_on)
    is_lost = ~is_sound & ~(has_converged & has_time)
    return first_failure(
        ((verdict.violation.rounds < 2) & ~is_outside, Status.INFEASIBLE),
        (~verdict.has_too_much_regret | (has_converged & can_go_on), Status.NOT_CONVEX),
        (~(is_lost & verdict.alternates & verdict.is_one_of_many), Status.NOT_CONVEX),
        (~is_lost | (now.solved.barrier < _DELICATE_BARRIER), Status.NOT_CONVERGED),
        (is_sound, Status.INACCURATE),
    )
