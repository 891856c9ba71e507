"""Searching from several starts, each with more care if it fails, and keeping the best.

A search for a root ends at its first solution. A minimisation tries every start, since it may have several
local minima, and fails if some search that did not converge was cheaper than the best that did.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from epijax._core.types import Flag, Index, Scalar
from epijax._numerics.control_flow.loops import member_by_member
from epijax._numerics.control_flow.trees import repeated, row, select
from epijax._numerics.difference_equations.constraints import (
    Constrained,
    ConstrainedProblem,
    constrained_search,
)
from epijax._numerics.difference_equations.problem import Trajectory
from epijax._numerics.difference_equations.search import NEWTON, Solution, Strategy, cost_noise

# In order of rising care.
_FOR_ROOTS = (
    Strategy(pseudo_time=NEWTON, growth=3.0, most_steps=25, handover=0.3),
    Strategy(pseudo_time=0.3, growth=1.3, most_steps=100, handover=0.1),
    Strategy(pseudo_time=0.03, growth=1.05, most_steps=400, handover=0.05),
)
_FOR_MINIMA = (
    Strategy(pseudo_time=1.0, growth=3.0, most_steps=500, handover=0.0),
    Strategy(pseudo_time=0.03, growth=1.3, most_steps=1500, handover=0.0),
)


class Starts(NamedTuple):
    """Constant costates for each search, and where to look for the first period's controls."""

    costates: Float[Array, "starts states"]
    controls: PyTree


class _Progress(NamedTuple):
    best: Constrained
    cheapest: Scalar
    start: Index
    care: Index


def solve(
    problem: ConstrainedProblem,
    starts: Starts,
    tolerance: Scalar,
    wanted: Flag,
    nodes: int,
    *,
    minimise: bool,
) -> Constrained:
    """The first solution, or if `minimise` the cheapest. `with_derivatives` adds derivatives."""
    strategies = _FOR_MINIMA if minimise else _FOR_ROOTS

    @member_by_member
    def run(problem: ConstrainedProblem, starts: Starts, tolerance: Scalar, wanted: Flag) -> Constrained:
        def constant(start: Index) -> Trajectory:
            point = jnp.concatenate([problem.start(), row(starts.costates, start)])
            return repeated(Trajectory(point, starts.controls), nodes)

        def attempt(now: _Progress) -> _Progress:
            strategy = Strategy(*row(jnp.array(strategies, dtype=float), now.care))
            ended = constrained_search(problem, constant(now.start), strategy, tolerance, minimise=minimise)
            found, best = ended.found, now.best.found
            is_better = jnp.where(
                found.converged,
                ~best.converged | (found.cost < best.cost),
                ~best.converged & ~now.best.is_infeasible,
            )
            # Care cannot help a start whose first roll-out is not finite.
            is_hopeless = jnp.isinf(found.cost) | ended.is_infeasible | (now.care + 1 == len(strategies))
            moves_on = found.converged | is_hopeless
            return _Progress(
                select(is_better, ended, now.best),
                jnp.minimum(now.cheapest, found.cost),
                jnp.where(found.converged & (not minimise), len(starts.costates), now.start + moves_on),
                jnp.where(moves_on, 0, now.care + 1),
            )

        zero, infinity = jnp.int32(0), jnp.full((), jnp.inf, dtype=float)
        no = jnp.asarray(False)
        first = _Progress(
            Constrained(Solution(constant(zero), infinity, no), problem.penalty, no), infinity, zero, zero
        )
        last = lax.while_loop(lambda now: wanted & (now.start < len(starts.costates)), attempt, first)
        best = last.best.found
        is_undercut = minimise & (last.cheapest < best.cost - cost_noise(tolerance) * abs(best.cost))
        return last.best._replace(found=best._replace(converged=best.converged & ~is_undercut))

    return run(*lax.stop_gradient((problem, starts, tolerance, wanted)))
