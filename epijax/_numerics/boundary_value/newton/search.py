"""One search for a solution, from constant costates: roll-outs first, then Newton's method and refinement.

Both stages share one loop, so that the linearisation is compiled once. A phase that is not wanted runs over
no intervals instead of under a branch, since XLA copies every buffer that a branch passes on.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epijax._core.status import Status, first_failure
from epijax._numerics.boundary_value.newton.equations import Linearisation, linearise
from epijax._numerics.boundary_value.newton.errors import (
    Estimate,
    Scale,
    estimate,
    largest_relative,
    pieces_needed,
    refined,
)
from epijax._numerics.boundary_value.newton.riccati import Factors, Substitution, blank_factors
from epijax._numerics.boundary_value.problem import BoundaryValueProblem, Mesh, Rows, States, largest_sizes
from epijax._numerics.boundary_value.rollout import roll_out
from epijax._numerics.control_flow.loops import repeat_while
from epijax._numerics.control_flow.trees import row

_MOST_NEWTON_STEPS = 25
_MOST_REFINEMENTS = 14
# Below the first the roll-outs have stalled. At the second their steps are Newton's own.
_SHORTEST_PSEUDO_STEP, _LONGEST_PSEUDO_STEP = 1e-5, 300.0
# Once Newton's steps are this small, what is left of its error no longer hides the mesh's.
_NEARLY_SOLVED = 0.05


class Plan(NamedTuple):
    """Where a search starts and how carefully it goes.

    Trial costates relax toward the true ones in a pseudo-time, whose step is multiplied by `growth` after
    each good roll-out. Newton's method takes over once its steps are smaller than `handover`.
    """

    costates: States
    pseudo_step: Array
    growth: Array
    rollout_tolerance: Array
    most_rollouts: Array
    handover: Array
    is_blended: Array


class Candidate(NamedTuple):
    """How a search ended. It is a solution if `code` is zero."""

    mesh: Mesh
    slopes: Rows
    quartics: Rows
    cost: Array
    code: Array
    is_blended: Array

    @classmethod
    def blank(cls, problem: BoundaryValueProblem, costates: States, nodes: int) -> Self:
        mesh = Mesh.constant(problem, costates, nodes)
        zeros, infinity = jnp.zeros_like(mesh.points), jnp.full((), jnp.inf, dtype=float)
        return cls(mesh, zeros, zeros, infinity, jnp.int32(Status.NOT_CONVERGED), jnp.asarray(False))


class _Workspace(NamedTuple):
    """Buffers whose contents do not outlive an iteration."""

    trial: Mesh
    factors: Factors
    right_sides: Rows
    step: Substitution
    pieces: Array


class _State(NamedTuple):
    """`guide` holds the costates that steer the next roll-out, if it `is_steered`."""

    mesh: Mesh
    guide: Mesh
    workspace: _Workspace
    errors: Estimate
    rollout_cost: Array
    is_rolling: Array
    is_steered: Array
    pseudo_step: Array
    last_size: Array
    steps: Array
    refinements: Array
    is_cramped: Array
    is_solved: Array
    code: Array


class _Step(NamedTuple):
    """Newton's step, whose relative `size` is measured against `scale`. A `share` of one is undamped."""

    linear: Linearisation
    change: Substitution
    scale: Scale
    size: Array
    share: Array


def search(
    problem: BoundaryValueProblem, plan: Plan, tolerance: Array, nodes: int, minimise: bool
) -> tuple[Candidate, Array]:
    """A solution and the cost of the last roll-out. If `minimise`, each roll-out must lower that cost.

    A search that fails has an infinite cost, unless all it lacked was room to refine its mesh.
    """
    problem = problem.blended(plan.is_blended > 0)

    def iterate(state: _State) -> _State:
        state = _roll_out(problem, plan, state, minimise)
        step = _newton_step(problem, state)
        state, is_polishing = _take_step(plan, state, step, minimise)
        return _refine_mesh(problem, state, step, tolerance, is_polishing)

    last = repeat_while(lambda now: ~now.is_solved & (now.code == 0), iterate, _start(problem, plan, nodes))
    has_cost = (last.code == 0) | ((last.code == Status.INACCURATE) & (last.errors.cost_scale > 0))
    cost = jnp.where(has_cost, last.errors.cost, jnp.inf)
    slopes, quartics = last.errors.slopes, last.errors.quartics
    return Candidate(last.mesh, slopes, quartics, cost, last.code, plan.is_blended > 0), last.rollout_cost


def _start(problem: BoundaryValueProblem, plan: Plan, nodes: int) -> _State:
    blank = Candidate.blank(problem, plan.costates, nodes)
    zero, infinity, rows = jnp.int32(0), blank.cost, blank.slopes
    factors, pieces = blank_factors(nodes, len(plan.costates)), jnp.ones(nodes, dtype=jnp.int32)
    return _State(
        blank.mesh,
        blank.mesh,
        _Workspace(blank.mesh, factors, rows, Substitution.blank(rows), pieces),
        Estimate.blank(blank.mesh),
        rollout_cost=infinity,
        is_rolling=jnp.asarray(True),
        is_steered=jnp.asarray(True),
        pseudo_step=plan.pseudo_step,
        last_size=infinity,
        steps=zero,
        refinements=zero,
        is_cramped=jnp.asarray(False),
        is_solved=jnp.asarray(False),
        code=zero,
    )


def _roll_out(problem: BoundaryValueProblem, plan: Plan, state: _State, minimise: bool) -> _State:
    """Far from a solution: integrate under the trial costates, and keep the path if it is better."""
    trial, cost = roll_out(
        problem, state.guide, state.workspace.trial, plan.rollout_tolerance, wanted=state.is_steered
    )
    noise = 0.2 * plan.rollout_tolerance * abs(state.rollout_cost)
    is_better = state.is_steered & (cost < (state.rollout_cost + noise if minimise else jnp.inf))
    has_overflowed = jnp.isinf(state.rollout_cost) & ~is_better & (trial.intervals == trial.capacity)
    longer = jnp.minimum(plan.growth * state.pseudo_step, _LONGEST_PSEUDO_STEP)
    return state._replace(
        mesh=state.mesh.overwritten(trial, is_better),
        workspace=state.workspace._replace(trial=trial),
        rollout_cost=jnp.where(is_better, cost, state.rollout_cost),
        pseudo_step=jnp.where(is_better, longer, state.pseudo_step / 4),
        code=first_failure((~has_overflowed, Status.INACCURATE)),
    )


def _newton_step(problem: BoundaryValueProblem, state: _State) -> _Step:
    mesh, spare, pseudo_step = state.mesh, state.workspace, state.pseudo_step
    is_damped = state.is_rolling & (pseudo_step < _LONGEST_PSEUDO_STEP)
    share = jnp.where(is_damped, pseudo_step / (1 + pseudo_step), 1.0)
    linear = linearise(problem, mesh, spare.factors, spare.right_sides, share)
    change = linear.solve(mesh.intervals, linear.right_sides, spare.step)
    sizes = largest_sizes(problem, mesh)
    scale = lambda z: problem.error_scale(z, sizes)
    return _Step(linear, change, scale, largest_relative(mesh, change.rows, scale), share)


def _take_step(plan: Plan, state: _State, step: _Step, minimise: bool) -> tuple[_State, Array]:
    """Move the guide of the next roll-out or, if the solution is near, the mesh itself; and say which."""
    is_downhill = step.linear.is_convex | (not minimise)
    is_near = state.is_rolling & is_downhill & (step.share == 1) & (step.size < plan.handover)
    is_polishing = ~state.is_rolling | is_near
    may_roll = (state.pseudo_step > _SHORTEST_PSEUDO_STEP) & (state.steps < plan.most_rollouts)
    is_rolling = ~is_polishing & may_roll
    damping = jnp.minimum(1, 1 / step.size) * jnp.where(step.size > state.last_size, 0.5, 1.0)
    moved = state._replace(
        guide=_steered(state.guide, state.mesh, step, wanted=is_rolling & is_downhill),
        mesh=state.mesh.moved(step.change.rows, damping, wanted=is_polishing),
        is_rolling=is_rolling,
        is_steered=is_rolling & is_downhill,
        steps=jnp.where(is_rolling != state.is_rolling, 0, state.steps + 1),
    )
    return moved, is_polishing


def _refine_mesh(
    problem: BoundaryValueProblem, state: _State, step: _Step, tolerance: Array, is_polishing: Array
) -> _State:
    """Near a solution: estimate its error, and then correct it or split intervals."""
    mesh, spare = state.mesh, state.workspace
    is_estimating, is_settled = is_polishing & (step.size < _NEARLY_SOLVED), step.size**2 < tolerance
    errors, correction, right_sides = estimate(
        problem, mesh, step.linear, step.scale, is_settled, (state.errors, step.change), wanted=is_estimating
    )
    is_accurate = (errors.global_error <= tolerance) & (errors.local_error <= tolerance)
    is_solved, is_refining = is_estimating & is_accurate & is_settled, is_estimating & ~is_accurate

    pieces, intervals = pieces_needed(
        mesh, errors, tolerance, state.refinements, state.is_cramped, spare.pieces, is_refining
    )
    fits = (intervals <= mesh.capacity) & (state.refinements < _MOST_REFINEMENTS)
    finer = refined(mesh, errors, pieces, spare.trial._replace(intervals=intervals), is_refining & fits)

    steps = jnp.where(is_refining, 0, state.steps)
    is_converging = ~is_polishing | (jnp.isfinite(step.size) & (steps < _MOST_NEWTON_STEPS))
    return state._replace(
        mesh=mesh.moved(correction.rows, 1.0, wanted=is_solved).overwritten(finer, is_refining & fits),
        workspace=_Workspace(finer, step.linear.factors, right_sides, correction, pieces),
        errors=errors,
        last_size=jnp.where(is_polishing & ~is_refining, step.size, jnp.inf),
        steps=steps,
        refinements=state.refinements + is_refining,
        is_cramped=state.is_cramped | (is_refining & ~fits),
        is_solved=is_solved,
        code=first_failure(
            ((~is_refining | fits | ~state.is_cramped) & (state.code == 0), Status.INACCURATE),
            (is_solved | (jnp.isfinite(state.rollout_cost) & is_converging), Status.NOT_CONVERGED),
        ),
    )


def _steered(guide: Mesh, mesh: Mesh, step: _Step, wanted: Array) -> Mesh:
    """`mesh` after a step that divides a large costate where Newton's own would flip its sign."""

    def node(k: Array) -> tuple[Array, Array]:
        t, z = mesh.node(k)
        change, scale = step.share * row(step.change.rows, k), step.scale(z)
        shrinkage = jnp.maximum(-change * jnp.sign(z) / scale, 0)
        return t, z + change / (1 + shrinkage * abs(z) / scale)

    return guide.filled(mesh.intervals, node, wanted)
