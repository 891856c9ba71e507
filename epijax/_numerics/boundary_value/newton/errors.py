"""How wrong a collocation solution is, and where to refine its mesh.

A sixth-order rule gives each interval's truncation error. Passed through the collocation
Jacobian these become the global error, which is also a correction. The defect at the quarter points gives
the error of the cubic between nodes, and the quartic term that removes most of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from epijax._numerics.boundary_value.newton.equations import Linearisation
from epijax._numerics.boundary_value.newton.riccati import Equations, Substitution
from epijax._numerics.boundary_value.problem import BoundaryValueProblem, Mesh, Point, across
from epijax._numerics.boundary_value.solution import Piece
from epijax._numerics.boundary_value.truncation import QUARTIC_PEAK, STAGES, stage_slopes, sums
from epijax._numerics.control_flow.loops import repeat
from epijax._numerics.control_flow.trees import row, with_row

Scale = Callable[[Point], Point]
_MOST_PIECES = 16


class Estimate(NamedTuple):
    """Errors are relative. `local` has each interval's truncation, interpolation and quadrature error."""

    quartics: Array
    slopes: Array
    local: Array
    cost: Array
    cost_scale: Array
    global_error: Array
    local_error: Array

    @classmethod
    def blank(cls, mesh: Mesh) -> "Estimate":
        rows, zero = jnp.zeros_like(mesh.points), jnp.zeros(())
        return cls(rows, rows, jnp.zeros((len(rows), 3)), zero, zero, zero, zero)


def largest_relative(mesh: Mesh, change: Array, scale: Scale) -> Array:
    """The largest `|change|` at any node, against its scale."""

    def node(k: Array, largest: Array) -> Array:
        return jnp.maximum(largest, abs(row(change, jnp.minimum(k, mesh.intervals))) / scale(mesh.node(k)[1]))

    return jnp.max(repeat(mesh.intervals + 1, node, jnp.zeros(change.shape[1])))


def estimate(
    problem: BoundaryValueProblem,
    mesh: Mesh,
    linear: Linearisation,
    scale: Scale,
    is_settled: Array,
    into: tuple[Estimate, Substitution],
    wanted: Array,
) -> tuple[Estimate, Substitution, Array]:
    """The errors of `mesh`, their correction, and the buffer of `linear`'s right sides, written over.

    Newton's own error counts too once it has settled.
    """
    size = mesh.points.shape[1]
    n = size // 2

    def interval(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        fields, costs, worst, right_sides, quartics, slopes, local = carry
        (t0, z0), (t1, z1) = mesh.node(k), mesh.node(k + 1)
        field = lambda t, z: jnp.append(*problem.field(t, z))
        # The last interval's end is this one's start.
        fields = stage_slopes(field, (t0, t1, z0, z1), with_row(fields, 0, fields[1]), jnp.minimum(k, 1))
        simpson, boole, quartic = sums(t1 - t0, fields)
        truncation = simpson - boole
        rise = z1 - z0 - problem.impulse(t0, t1, across(z0, z1)) if problem.has_impulses else z1 - z0
        right_side = -jnp.where(is_settled, rise - boole[:size], truncation[:size])
        allowed = (scale(z0) + scale(z1)) / 2
        errors = jnp.append(
            jnp.max(abs(jnp.stack([truncation, quartic * QUARTIC_PEAK])[:, :size]) / allowed, axis=1),
            abs(truncation[size]),
        )
        return (
            fields,
            costs + jnp.stack([boole[size], abs(boole[size])]),
            jnp.maximum(worst, errors),
            with_row(right_sides, k, right_side),
            with_row(quartics, k, quartic[:size]),
            with_row(slopes, k, fields[0, :size]),
            with_row(local, k, errors),
        )

    carry = (
        jnp.zeros((STAGES, size + 1)),
        jnp.zeros(2),
        jnp.zeros(3),
        linear.right_sides.middle,
        *into[0][:3],
    )
    _, (cost, cost_scale), worst, right_sides, quartics, slopes, local = repeat(
        wanted * (mesh.intervals + 1), interval, carry
    )
    end_costates, end_cost = problem.terminal(mesh.end()[:n])
    estimated = mesh._replace(intervals=wanted * mesh.intervals)
    equations = Equations(jnp.zeros(n), right_sides, is_settled * (end_costates - mesh.end()[n:]))
    correction = linear.solve(estimated.intervals, equations, into[1])
    cost_scale += abs(end_cost) + jnp.finfo(cost.dtype).tiny
    errors = (
        largest_relative(estimated, correction.rows, scale),
        jnp.maximum(jnp.max(worst[:2]), worst[2] / cost_scale),
    )
    return Estimate(quartics, slopes, local, cost + end_cost, cost_scale, *errors), correction, right_sides


def pieces_needed(
    mesh: Mesh,
    errors: Estimate,
    tolerance: Array,
    rounds: Array,
    is_cramped: Array,
    into: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """Into how many pieces to cut each interval, and how many that makes.

    Errors can be overstated while Newton's method is still moving, so a mesh that `is_cramped` only halves.
    """
    most = jnp.where(is_cramped, 2, _MOST_PIECES)

    def add(k: Array, totals: Array) -> Array:
        truncation = row(errors.local, k)[0]
        return totals + jnp.stack([truncation, truncation**0.2])

    # The fewest pieces that bring the global error down, if every truncation error adds to it alike.
    total, spread = repeat(wanted * mesh.intervals, add, jnp.full(2, jnp.finfo(mesh.times.dtype).tiny))
    density = (spread * errors.global_error / (0.4 * tolerance * total)) ** 0.25
    density = jnp.where(errors.global_error > tolerance, density, 0.0)
    # An interval that is still wrong after two rounds holds a kink, where the error is only second order.
    power = jnp.where(rounds < 2, 0.25, 0.5)

    def decide(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        truncation, interpolation, quadrature = row(errors.local, k)
        excess = (
            jnp.maximum(jnp.maximum(truncation, interpolation), quadrature / errors.cost_scale) / tolerance
        )
        pieces = jnp.maximum(
            jnp.minimum(density * truncation**0.2, 3), jnp.where(excess > 0.7, (1.5 * excess) ** power, 0)
        )
        pieces = jnp.where(pieces > 1, jnp.minimum(jnp.ceil(pieces), most), 1).astype(jnp.int32)
        return with_row(carry[0], k, pieces), carry[1] + (k < mesh.intervals) * pieces

    return repeat(wanted * mesh.intervals, decide, (into, jnp.int32(0)))


def refined(mesh: Mesh, errors: Estimate, pieces: Array, into: Mesh, wanted: Array) -> Mesh:
    """`mesh` with each interval cut into equal pieces, written into the buffers of `into`."""

    def place(new: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, piece, times, points = carry
        (t0, z0), (t1, z1) = mesh.node(k), mesh.node(k + 1)
        ends = Piece(
            t0, t1, z0, z1, row(errors.slopes, k), row(errors.slopes, k + 1), row(errors.quartics, k)
        )
        t, z = ends.at(piece / row(pieces, k).astype(t0.dtype))
        last = piece + 1 >= row(pieces, k)
        return k + last, jnp.where(last, 0, piece + 1), with_row(times, new, t), with_row(points, new, z)

    carry = (jnp.int32(0), jnp.int32(0), into.times, into.points)
    *_, times, points = repeat(wanted * (into.intervals + 1), place, carry)
    return Mesh(times, points, into.intervals)
