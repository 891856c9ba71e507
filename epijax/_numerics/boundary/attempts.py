"""Searching from several starts, each with more care if it fails, and keeping the best."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax._core.status import Status
from epijax._numerics.boundary.problem import Problem
from epijax._numerics.boundary.search import Found, Plan, search
from epijax._numerics.loops import member_by_member
from epijax._numerics.trees import select

# Plans of rising care. Columns: reach, its growth, roll-out tolerance, most roll-outs, handover.
_FOR_ROOTS = np.array([[1e3, 3, 4e-3, 30, 0.6], [0.3, 1.3, 1e-4, 100, 0.1], [0.05, 1.1, 1e-5, 300, 0.05]])
_FOR_MINIMA = np.array([[1, 3, 5e-4, 60, 0.4], [0.03, 2, 1e-5, 300, 0.1], [0.01, 1.5, 2e-6, 400, 0.05]])
# A roll-out's cost is rough: only this share below a solution's does it prove that solution no minimum.
_CLEARLY_CHEAPER = 0.01


class _Progress(NamedTuple):
    best: Found
    cheapest_rollout: Array
    start: Array
    care: Array


def solve(
    problem: Problem, starts: Array, tolerance: Array, wanted: Array, nodes: int, minimise: bool
) -> Found:
    """Search from each row of `starts`, as constant costates, unless the solution is not `wanted`.

    Returns the first solution, or if `minimise` the cheapest. `differentiable` adds derivatives.
    """

    plans = _FOR_MINIMA if minimise else _FOR_ROOTS

    @member_by_member
    def run(problem: Problem, starts: Array, tolerance: Array, wanted: Array) -> Found:
        def attempt(now: _Progress) -> _Progress:
            plan = Plan(starts[now.start], *jnp.asarray(plans)[now.care])
            found, rollout_cost = search(problem, plan, tolerance, nodes, minimise)
            solved = (found.code == 0) & ~(minimise & undercuts(rollout_cost, found.cost))
            keep = (now.best.code != 0) | ((found.code == 0) & (found.cost < now.best.cost))
            moving_on = solved | (now.care + 1 == len(plans))
            return _Progress(
                select(keep, found, now.best),
                jnp.minimum(now.cheapest_rollout, rollout_cost),
                jnp.where(solved & (not minimise), len(starts), now.start + moving_on),
                jnp.where(moving_on, 0, now.care + 1),
            )

        nothing = Found.blank(problem, nodes)
        first = _Progress(nothing, nothing.cost, jnp.int32(0), jnp.int32(0))
        best, cheapest_rollout, _, _ = lax.while_loop(
            lambda now: wanted & (now.start < len(starts)), attempt, first
        )
        beaten = minimise & (best.code == 0) & undercuts(cheapest_rollout, best.cost)
        return best._replace(code=jnp.where(beaten, jnp.int32(Status.NOT_CONVERGED), best.code))

    def undercuts(rollout_cost: Array, cost: Array) -> Array:
        return rollout_cost < cost - _CLEARLY_CHEAPER * abs(cost)

    return run(*lax.stop_gradient((problem, starts, tolerance, wanted)))
