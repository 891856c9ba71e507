"""One search for a solution, from constant costates: roll-outs first, then Newton's method and refinement."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from epijax._core.status import Status
from epijax._numerics.boundary.collocation import Linearisation, linearise
from epijax._numerics.boundary.errors import estimate, largest_relative, pieces_needed, refined
from epijax._numerics.boundary.problem import Mesh, Problem, largest_sizes
from epijax._numerics.boundary.riccati import blank_factors
from epijax._numerics.boundary.rollout import roll_out
from epijax._numerics.loops import repeat
from epijax._numerics.small_matrices import row, with_row

DEBUG = False
_MOST_NEWTON_STEPS = 25
_MOST_REFINEMENTS = 14
_LEAST_TRUST = 1e-4


class Plan(NamedTuple):
    """Where a search starts and how carefully it goes."""

    costates: Array
    most_trust: Array
    rollout_tolerance: Array
    most_rollouts: Array
    handover: Array


class Found(NamedTuple):
    mesh: Mesh
    slopes: Array
    quartics: Array
    cost: Array
    code: Array

    @classmethod
    def blank(cls, problem: Problem, capacity: int, costates: Array | float = 0.0) -> "Found":
        """One interval over the whole horizon, on which nothing changes."""
        stops, start = problem.stops(), problem.start()
        times = jnp.where(jnp.arange(capacity + 1) == 0, stops[0], stops[-1])
        points = jnp.tile(jnp.concatenate([start, costates + 0 * start]), (capacity + 1, 1))
        mesh = Mesh(times, points, jnp.int32(1))
        return cls(mesh, jnp.zeros_like(points), jnp.zeros_like(points), jnp.full((), jnp.inf, dtype=float), jnp.int32(0))


class _Phase(enum.IntEnum):
    ROLLING = 0
    POLISHING = 1
    FINISHED = 2


class _State(NamedTuple):
    found: Found
    guide: Mesh
    rollout_cost: Array
    factors: Array
    phase: Array
    trust: Array
    last_size: Array
    steps: Array
    refinements: Array


def search(problem: Problem, plan: Plan, tolerance: Array, capacity: int, minimise: bool) -> tuple[Found, Array]:
    """If `minimise`, only roll-outs that lower the cost are kept. Also returns the last one's cost."""
    n = len(plan.costates)

    def roll(state: _State) -> _State:
        mesh, cost = roll_out(problem, state.guide, plan.rollout_tolerance)
        better = cost < (state.found.cost if minimise else jnp.inf)
        found = _choose(better, state.found._replace(mesh=mesh, cost=cost), state.found)
        trust = jnp.where(better, jnp.minimum(3 * state.trust, plan.most_trust), state.trust / 4)
        return state._replace(found=found, rollout_cost=found.cost, trust=trust)

    def iterate(state: _State) -> _State:
        state = lax.cond(state.phase == _Phase.ROLLING, roll, lambda state: state, state)
        mesh = state.found.mesh
        linear = linearise(problem, mesh, state.factors, state.trust)
        step = linear.newton_step(mesh.intervals, linear.residuals)
        sizes = largest_sizes(problem, mesh)

        def scale(z: Array) -> Array:
            return problem.error_scale(z, sizes)

        size = jnp.max(largest_relative(mesh, step, scale))
        if DEBUG:
            jax.debug.print("ph {} N {} cost {} trust {} size {} {}", state.phase, mesh.intervals, state.found.cost, state.trust, size, largest_relative(mesh, step, scale))
        state = state._replace(factors=linear.factors, steps=state.steps + 1)
        handing_over = (state.phase == _Phase.ROLLING) & (state.trust == 1) & (size < plan.handover)
        state = _choose_phase(handing_over, state)

        def steer(state: _State) -> _State:
            def node(k: Array, points: Array) -> Array:
                z = row(mesh.points, k)
                return with_row(points, k, z + _tempered(state.trust * row(step, k), z, scale(z)))

            guide = mesh._replace(points=repeat(mesh.intervals + 1, node, mesh.points))
            stalled = (state.trust < _LEAST_TRUST) | (state.steps >= plan.most_rollouts) | (size < plan.handover)
            state = _choose_phase(stalled, state._replace(guide=guide, last_size=size))
            return _finish_unless(jnp.isfinite(state.found.cost), Status.NOT_CONVERGED, state)

        def polish(state: _State) -> _State:
            damping = jnp.minimum(1, 1 / size) * jnp.where(size > state.last_size, 0.5, 1.0)
            found = state.found._replace(mesh=mesh._replace(points=mesh.points + damping * step))
            state = state._replace(found=found, last_size=size)
            state = lax.cond(size < 0.05, lambda state: appraise(state, linear, scale, size), lambda state: state, state)
            going = jnp.isfinite(size) & (state.steps < _MOST_NEWTON_STEPS)
            return _finish_unless(going | (state.phase == _Phase.FINISHED), Status.NOT_CONVERGED, state)

        return lax.cond(state.phase == _Phase.ROLLING, steer, polish, state)

    def appraise(state: _State, linear: Linearisation, scale, size: Array) -> _State:
        mesh, settled = state.found.mesh, size**2 < tolerance
        errors = estimate(problem, mesh, linear, scale, settled)
        if DEBUG:
            jax.debug.print("   global {} interp {} cost {}", errors.global_error, jnp.max(errors.interpolation), errors.cost)
        accurate = (errors.global_error <= tolerance) & jnp.all(errors.interpolation <= tolerance)
        pieces = jnp.where(accurate, jnp.arange(capacity + 1) < mesh.intervals, pieces_needed(mesh, errors, tolerance, state.refinements))
        corrected = mesh._replace(points=mesh.points + (accurate & settled) * errors.correction)
        found = Found(refined(corrected, errors, pieces), errors.slopes, errors.quartics, errors.cost, state.found.code)
        state = state._replace(
            found=found,
            steps=jnp.where(accurate, state.steps, 0),
            refinements=state.refinements + ~accurate,
            last_size=jnp.where(accurate, size, jnp.inf),
        )
        state = _finish_unless(~(accurate & settled), Status.OK, state)
        fits = (jnp.sum(pieces) <= capacity) & (state.refinements <= _MOST_REFINEMENTS)
        return _finish_unless(fits, Status.INACCURATE, state)

    found = Found.blank(problem, capacity, plan.costates)
    zero, infinity = jnp.int32(0), found.cost
    first = _State(found, found.mesh, infinity, blank_factors(capacity, n), zero, plan.most_trust, infinity, zero, zero)
    last = lax.while_loop(lambda state: state.phase != _Phase.FINISHED, iterate, first)
    return last.found, last.rollout_cost


def _tempered(step: Array, z: Array, scale: Array) -> Array:
    """A step that shrinks a large costate by a factor, where Newton's own would flip its sign."""
    floor = jnp.maximum(scale - abs(z), 1e-9 * scale)
    geometric = floor * jnp.sinh(jnp.arcsinh(z / floor) + jnp.clip(step / jnp.hypot(z, floor), -3, 3)) - z
    return jnp.where(abs(geometric) < abs(step), geometric, step)


def _choose(condition: Array, chosen: Found, otherwise: Found) -> Found:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def _choose_phase(polish: Array, state: _State) -> _State:
    return state._replace(
        phase=jnp.where(polish, jnp.int32(_Phase.POLISHING), state.phase),
        trust=jnp.where(polish, 1.0, state.trust),
        last_size=jnp.where(polish, jnp.inf, state.last_size),
        steps=jnp.where(polish, 0, state.steps),
    )


def _finish_unless(going: Array, status: Status, state: _State) -> _State:
    found = state.found._replace(code=jnp.where(going, state.found.code, jnp.int32(status)))
    return state._replace(found=found, phase=jnp.where(going, state.phase, jnp.int32(_Phase.FINISHED)))
