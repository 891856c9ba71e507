"""Searches from several constant controls, in turn.

A minimisation keeps the cheapest. It gives up a start as soon as that is seen to lead where an earlier one
did, or somewhere dearer, which is commonly on the first mesh. A game keeps the first that succeeds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from epijax._core.status import Status, first_failure
from epijax._numerics.boundary_value.interior.errors import ByInterval
from epijax._numerics.boundary_value.interior.problem import ControlProblem, Goal, Grid, Scalar
from epijax._numerics.boundary_value.interior.search import BarrierSolution, Rivals, Start, search
from epijax._numerics.control_flow.loops import member_by_member
from epijax._numerics.control_flow.trees import row, select, with_row

_UNTRIED = -1
# Relative: how much cheaper a search that failed must have been, to show that the best is no minimum.
_UNDERCUT = 1e-4


class _Progress(NamedTuple):
    best: BarrierSolution
    signatures: Array
    # The cost and the status of the cheapest search that was feasible but failed later.
    cheapest_failure: Scalar
    failure: Array
    start: Array


def solve(problem: ControlProblem, starts: Start, goal: Goal, wanted: Array, nodes: int) -> BarrierSolution:
    """Search from each row of `starts`, unless the solution is not `wanted`. It has no derivatives."""

    @member_by_member
    def run(problem: ControlProblem, starts: Start, goal: Goal, wanted: Array) -> BarrierSolution:
        def attempt(now: _Progress) -> _Progress:
            was_solved = now.best.code == 0
            rivals = Rivals(jnp.where(was_solved, now.best.cost, jnp.inf), now.signatures)
            found, outcome = search(problem, row(starts, now.start), goal, nodes, rivals)
            is_solved = (found.code == 0) & ~outcome.is_beaten
            is_better = is_solved & (found.cost < rivals.cost)
            says_more = ~was_solved & (_rank(found.code) > _rank(now.best.code))
            has_failed_late = _rank(found.code) >= _rank(Status.NOT_CONVERGED)
            is_cheaper = has_failed_late & (outcome.bound < now.cheapest_failure)
            # A search that fails may have been unlucky, so one more may follow it before the rest give up.
            follows_a_failure = (_rank(now.best.code) > 0) | jnp.isfinite(now.cheapest_failure)
            is_conclusive = (found.code == 0) | follows_a_failure
            return _Progress(
                select(is_better | says_more, found, now.best),
                with_row(now.signatures, now.start, jnp.where(is_conclusive, outcome.signatures, jnp.nan)),
                jnp.where(is_cheaper, outcome.bound, now.cheapest_failure),
                jnp.where(is_cheaper, found.code, now.failure),
                jnp.where(is_solved & (not problem.minimise), len(starts.barrier), now.start + 1),
            )

        zero, count, quartics = jnp.zeros(()), jnp.int32(0), ByInterval.blank(problem, nodes).quartics
        nothing = BarrierSolution(
            Grid.blank(problem, nodes), quartics, zero, zero, zero, count, count + _UNTRIED
        )
        signatures = jnp.full((len(starts.barrier), 2, 1 + 2 * problem.counts.controls), jnp.nan)
        best, _, cheapest, failure, _ = lax.while_loop(
            lambda now: wanted & (now.start < len(starts.barrier)),
            attempt,
            _Progress(nothing, signatures, zero + jnp.inf, count, count),
        )
        is_undercut = problem.minimise & (cheapest < best.cost - _UNDERCUT * abs(best.cost))
        code = first_failure(
            (best.code != _UNTRIED, Status.NOT_CONVERGED),
            (best.code == 0, best.code),
            (~is_undercut, failure),
        )
        return best._replace(code=code)

    return run(*lax.stop_gradient((problem, starts, goal, wanted)))


def _rank(code: Array | Status) -> Array:
    """How much a failure says of the problem, and not only of its own start. Zero if it is none."""
    order = Status.NOT_FINITE, Status.INFEASIBLE, Status.NOT_CONVERGED, Status.NOT_CONVEX, Status.INACCURATE
    return jnp.sum(jnp.array([rank * (code == status) for rank, status in enumerate(order, 1)]))
