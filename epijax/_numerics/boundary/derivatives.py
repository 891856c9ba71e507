"""Derivatives of a collocation solution, by the implicit function theorem on its own equations.

The mesh is held fixed, except that it stretches between the stops as those move.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from epijax._numerics.boundary.collocation import cubic, simpson_blocks, simpson_residual
from epijax._numerics.boundary.problem import Mesh, Problem, Span
from epijax._numerics.boundary.riccati import (
    Equations,
    blank_factors,
    eliminate,
    substitute,
    substitute_transposed,
)
from epijax._numerics.boundary.search import Found
from epijax._numerics.boundary.solution import Solution
from epijax._numerics.implicit import Push, implicit, with_jacobian
from epijax._numerics.loops import map_first, repeat
from epijax._numerics.small_matrices import row, with_row


def differentiable(problem: Problem, found: Found) -> Solution:
    """What a search found, with its derivatives in the leaves of `problem`."""
    times = implicit(_stretch)(found.mesh.times, (problem.stops(),))
    intervals = found.mesh.intervals
    points, slopes = implicit(_tangent)((found.mesh.points, found.slopes), (problem, times, intervals))
    return Solution(Mesh(times, points, intervals), slopes, found.quartics)


def _stretch(times: Array, arguments: tuple[Array], push: Push) -> Array:
    (stops,), times = lax.stop_gradient((arguments, times))
    k = jnp.clip(jnp.sum(times[:, None] >= stops, axis=1) - 1, 0, len(stops) - 2)
    width = stops[k + 1] - stops[k]
    fraction = jnp.where(width > 0, (times - stops[k]) / width, 1.0)
    motion = push(lambda arguments: arguments[0])
    return (1 - fraction) * motion[k] + fraction * motion[k + 1]


def _tangent(solved: tuple[Array, Array], arguments: tuple[Problem, Array, Array], push: Push) -> tuple[Array, Array]:
    (points, slopes), (problem, times, intervals) = solved, arguments
    n, index = points.shape[1] // 2, jnp.arange(len(points))[:, None]
    end = points[intervals]

    def pairs(rows: Array) -> tuple[Array, Array]:
        return rows, jnp.concatenate([rows[1:], rows[-1:]])

    def widths(times: Array) -> Array:
        return jnp.where(index < intervals, (pairs(times)[1] - times)[:, None], 0.0)

    def middles(width: Array, points: Array, slopes: Array) -> Array:
        return cubic(0.5, width, *pairs(points), *pairs(slopes))

    middle_points = middles(widths(times), points, slopes)

    def along(problem: Problem, times: Array, evaluate: Any) -> tuple[Array, Array]:
        """`evaluate(field, z)` at every node and at every middle."""
        mesh = Mesh(times, points, intervals)

        def at(j: Array) -> Array:
            k, is_middle = j // 2, (j % 2 == 1) & (j < 2 * intervals)
            span = Span(mesh.node(k), mesh.node(k + 1), is_middle * 6 / 4)
            t = jnp.where(is_middle, (span.before[0] + span.after[0]) / 2, span.before[0])
            z = jnp.where(is_middle, row(middle_points, k), span.before[1])
            return evaluate(lambda z: problem.field(t, z, z[n:], span)[0], z)

        both = map_first(2 * intervals + 1, 2 * len(points), at)
        both = both.reshape(len(points), 2, *both.shape[1:])
        return both[:, 0], both[:, 1]

    at_nodes, at_middles = along(problem, times, lambda field, z: with_jacobian(field, z)[1])
    end_gain = with_jacobian(lambda u: problem.terminal(u)[0], end[:n])[1]
    # Simpson's rule holds at the solution, which gives the width times the field at the middles.
    rises = jnp.where(index < intervals, pairs(points)[1] - points, 0.0)
    mean_slopes = rises / jnp.where(widths(times) > 0, widths(times), 1.0)

    def apply(jacobians: Array, vectors: Array) -> Array:
        return jnp.sum(jacobians * vectors[:, None, :], axis=2)

    # A linear solve needs its unknowns and its equations in one shape: the two ends share the last row.
    def packed(equations: Equations) -> Array:
        ends = jnp.concatenate([equations.first, equations.last])
        return jnp.where(index < intervals, equations.middle, jnp.where(index == intervals, ends, 0.0))

    def response(change: Array) -> Array:
        node_change = apply(at_nodes, change)
        middle_change = apply(at_middles, middles(widths(times), change, node_change))
        inner = simpson_residual(widths(times), *pairs(change), node_change, middle_change, pairs(node_change)[1])
        return packed(Equations(change[0, :n], inner, change[intervals, n:] - end_gain @ change[intervals, :n]))

    def inputs(arguments: tuple[Problem, Array, Array]) -> tuple[Array, ...]:
        problem, times, _ = arguments
        fields = along(problem, times, lambda field, z: field(z))
        return *fields, widths(times), problem.start(), problem.terminal(end[:n])[0]

    node_push, middle_push, width_push, start_push, end_push = push(inputs)
    shift = (widths(times) * (node_push - pairs(node_push)[1]) + width_push * (slopes - pairs(slopes)[1])) / 8
    middle_push += apply(at_middles, shift)
    inner = width_push * mean_slopes + widths(times) / 6 * (node_push + 4 * middle_push + pairs(node_push)[1])
    forcing = packed(Equations(start_push, inner, end_push))

    fixed_gain = lax.stop_gradient(end_gain)
    factors = _factorise(*lax.stop_gradient((widths(times), at_nodes, at_middles)), fixed_gain, intervals)

    def solve(_: Any, rows: Array) -> Array:
        equations = Equations(rows[intervals, :n], rows, rows[intervals, n:])
        return jnp.where(index <= intervals, substitute(factors, fixed_gain, intervals, equations), 0.0)

    def solve_transposed(_: Any, rows: Array) -> Array:
        return packed(substitute_transposed(factors, fixed_gain, intervals, rows))

    change = lax.custom_linear_solve(response, forcing, solve, solve_transposed)
    return change, apply(at_nodes, change) + node_push


def _factorise(widths: Array, at_nodes: Array, at_middles: Array, end_gain: Array, intervals: Array) -> Array:
    def interval(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        blocks = simpson_blocks(row(widths, k), row(at_nodes, k), row(at_middles, k), row(at_nodes, k + 1))
        factor, gain = eliminate(*blocks, carry[0])
        return gain, with_row(carry[1], k, factor)

    return repeat(intervals, interval, (end_gain, blank_factors(len(widths) - 1, len(end_gain))), reverse=True)[1]
