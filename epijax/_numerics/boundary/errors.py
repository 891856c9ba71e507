"""How wrong a collocation solution is, and where to refine its mesh.

Cash and Singhal's sixth-order rule gives each interval's truncation error. Passed through the collocation
Jacobian these become the global error, which is also a correction. The defect at the quarter points gives
the error of the cubic between nodes, and the quartic term that removes most of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax._numerics.boundary.collocation import Linearisation, cubic
from epijax._numerics.boundary.problem import Mesh, Problem
from epijax._numerics.boundary.riccati import Equations
from epijax._numerics.loops import repeat
from epijax._numerics.small_matrices import product, row, with_row

# Stages: start, end, middle, the two quarters, and the middle again at higher order. Each is the point
# z0 + share (z1 - z0) + width Σ coefficient f.
_TIMES = np.array([0, 1, 1 / 2, 1 / 4, 3 / 4, 1 / 2])
_SHARES = np.array([0, 1, 1 / 2, 10 / 64, 54 / 64, 1 / 2])
_COEFFICIENTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 0],
        [1 / 8, -1 / 8, 0, 0, 0, 0],
        [9 / 64, -3 / 64, 0, 0, 0, 0],
        [3 / 64, -9 / 64, 0, 0, 0, 0],
        [-5 / 24, 5 / 24, 0, 16 / 24, -16 / 24, 0],
    ]
)
_SIMPSON = np.array([1, 1, 4, 0, 0, 0]) / 6
_BOOLE = np.array([7, 7, 0, 32, 32, 12]) / 90
# The coefficient of s²(1 - s)² that cancels the difference between the defects at the quarters.
_QUARTIC = np.array([-4 / 3, 4 / 3, 0, 8 / 3, -8 / 3, 0])
_MOST_PIECES = 16


class Estimate(NamedTuple):
    correction: Array
    quartics: Array
    slopes: Array
    cost: Array
    global_error: Array
    truncation: Array
    interpolation: Array


def largest_relative(mesh: Mesh, change: Array, scale: Callable[[Array], Array]) -> Array:
    """The largest `|change|` of each component, against its scale."""

    def node(k: Array, largest: Array) -> Array:
        return jnp.maximum(largest, abs(row(change, jnp.minimum(k, mesh.intervals))) / scale(mesh.node(k)[1]))

    return repeat(mesh.intervals + 1, node, jnp.zeros(change.shape[1]))


def estimate(
    problem: Problem, mesh: Mesh, linear: Linearisation, scale: Callable[[Array], Array], settled: Array
) -> Estimate:
    """The errors of `mesh`. What is left of Newton's error is counted too once it has `settled`."""
    size = mesh.points.shape[1]
    n = size // 2

    def interval(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        fields, costs, residuals, quartics, slopes, local = carry
        (t0, z0), (t1, z1) = mesh.node(k), mesh.node(k + 1)
        width = t1 - t0

        def evaluate(stage: Array, fields: Array) -> Array:
            share, weights = row(_SHARES, stage), row(_COEFFICIENTS, stage)
            z = z0 + share * (z1 - z0) + width * product(fields[:, :size].T, weights)
            return with_row(fields, stage, jnp.append(*problem.field(t0 + row(_TIMES, stage) * width, z, z[n:])))

        fields = lax.fori_loop(jnp.minimum(k, 1), 6, evaluate, with_row(fields, 0, fields[1]))
        simpson, boole, quartic = width * product(np.stack([_SIMPSON, _BOOLE, _QUARTIC]), fields)
        truncation = simpson - boole
        residual = jnp.where(settled, z1 - z0 - boole[:size], truncation[:size])
        allowed = (scale(z0) + scale(z1)) / 2
        errors = [jnp.max(abs(error[:size]) / allowed) for error in (truncation, quartic / 16)]
        return (
            fields,
            costs + jnp.stack([boole[size], abs(boole[size])]),
            with_row(residuals, k, residual),
            with_row(quartics, k, quartic[:size]),
            with_row(slopes, k, fields[0, :size]),
            with_row(local, k, jnp.stack([*errors, abs(truncation[size])])),
        )

    blank = jnp.zeros_like(mesh.points)
    carry = (jnp.zeros((6, size + 1)), jnp.zeros(2), blank, blank, blank, jnp.zeros((len(blank), 3)))
    _, costs, residuals, quartics, slopes, local = repeat(mesh.intervals + 1, interval, carry)
    end = mesh.node(mesh.intervals)[1]
    end_costates, end_cost = problem.terminal(end[:n])
    correction = linear.newton_step(mesh.intervals, Equations(jnp.zeros(n), residuals, settled * (end[n:] - end_costates)))
    quadrature = local[:, 2] / (costs[1] + abs(end_cost) + jnp.finfo(costs.dtype).tiny)
    return Estimate(
        correction,
        quartics,
        slopes,
        cost=costs[0] + end_cost,
        global_error=jnp.max(largest_relative(mesh, correction, scale)),
        truncation=local[:, 0],
        interpolation=jnp.maximum(local[:, 1], quadrature),
    )


def pieces_needed(mesh: Mesh, errors: Estimate, tolerance: Array, rounds: Array) -> Array:
    """Into how many pieces to cut each interval."""

    def add(k: Array, sums: Array) -> Array:
        return sums + jnp.stack([row(errors.truncation, k), row(errors.truncation, k) ** 0.2])

    # The fewest pieces that bring the global error down, if every truncation error adds to it alike.
    total, spread = repeat(mesh.intervals, add, jnp.full(2, jnp.finfo(mesh.times.dtype).tiny))
    density = (spread * errors.global_error / (0.4 * tolerance * total)) ** 0.25
    density = jnp.where(errors.global_error > tolerance, density, 0.0)
    # An interval that is still wrong after two rounds holds a kink, where the error is only second order.
    power = jnp.where(rounds < 2, 0.25, 0.5)

    def decide(k: Array, pieces: Array) -> Array:
        excess = row(errors.interpolation, k) / tolerance
        wanted = jnp.maximum(density * row(errors.truncation, k) ** 0.2, jnp.where(excess > 0.7, (1.5 * excess) ** power, 0))
        wanted = jnp.clip(jnp.ceil(jnp.nan_to_num(wanted)), 1, _MOST_PIECES).astype(jnp.int32)
        return with_row(pieces, k, jnp.where(k < mesh.intervals, wanted, 0))

    return repeat(mesh.intervals, decide, jnp.zeros(len(mesh.times), dtype=jnp.int32))


def refined(mesh: Mesh, errors: Estimate, pieces: Array) -> Mesh:
    """`mesh` with each interval cut into equal pieces. They must fit in its buffers."""
    intervals = jnp.minimum(jnp.sum(pieces), mesh.capacity).astype(jnp.int32)

    def place(new: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, piece, times, points = carry
        (t0, z0), (t1, z1) = mesh.node(k), mesh.node(k + 1)
        fraction = piece / jnp.maximum(row(pieces, k), 1).astype(t0.dtype)
        z = cubic(fraction, t1 - t0, z0, z1, row(errors.slopes, k), row(errors.slopes, k + 1))
        z += row(errors.quartics, k) * (fraction * (1 - fraction)) ** 2
        last = piece + 1 >= row(pieces, k)
        return k + last, jnp.where(last, 0, piece + 1), with_row(times, new, t0 + fraction * (t1 - t0)), with_row(points, new, z)

    *_, times, points = repeat(intervals + 1, place, (jnp.int32(0), jnp.int32(0), mesh.times, mesh.points))
    return Mesh(times, points, intervals)
