"""One interval of a minimisation's Riccati sweep, built from the problem's derivatives at its three points.

The defects give the change in the interval's last states, and stationarity in those gives the change in its
costates. What remains is a quadratic in the controls alone. The model is differentiated once for each state
and control at each point, which is a third of what differentiating the interval's equations would take.

Each change here is affine in (Δcontrols, Δfirst states, 1, Δlog μ), so it is a matrix with those columns.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from epijax._numerics.boundary_value.hermite_simpson import cubic, simpson_blocks, simpson_residual
from epijax._numerics.boundary_value.interior.problem import Node, at_points, is_wide
from epijax._numerics.boundary_value.interior.transcription import HELD, SIMPSON, Damping, Interval
from epijax._numerics.control_flow.fusion import computed_once
from epijax._numerics.control_flow.trees import repeated, row, with_row
from epijax._numerics.differentiation.rounded_kinks import Rounding
from epijax._numerics.linear_algebra.gauss_jordan import inverse, inverse_with_signs, product

Affine = Float[Array, "rows columns"]


class Elimination(NamedTuple):
    """An interval after Newton's step, as a function of (Δfirst states, 1, Δlog μ).

    Its terms are its cost, its constraints and its kinks' gaps.
    """

    # The changes in its last states, costates, controls and terms.
    changes: Float[Array, "changes states+2"]
    # The slope of the cost to go at its start, less the costates there.
    link: Float[Array, "states states+2"]
    defects: Float[Array, " states"]
    terms: Float[Array, " terms"]
    is_convex: Array


class _Expansion(NamedTuple):
    """Of some outputs, and of the gradient of their weighted sum. A point's last input is log μ."""

    values: Float[Array, " outputs"]
    jacobian: Float[Array, "outputs inputs"]
    gradient: Float[Array, " inputs"]
    hessian: Float[Array, "inputs inputs"]


class _Basis(NamedTuple):
    """The columns of an `Affine`, as changes themselves."""

    controls: np.ndarray
    first_states: np.ndarray
    one: np.ndarray
    log_barrier: np.ndarray

    @classmethod
    def of(cls, node: Node) -> Self:
        edges = np.cumsum([node.controls.size, len(node.states), 1])
        return cls(*np.split(np.eye(edges[-1] + 1), edges))

    def change(self, j: int, jacobian: Array, states: Affine | None) -> Affine:
        """In some outputs at point j. Its states move so, or if None as the first ones do."""
        n = len(self.first_states)
        in_states, in_controls, in_barrier = jnp.split(jacobian, [n, jacobian.shape[1] - 1], axis=1)
        of_controls = (1 - j / 2) * in_controls, j / 2 * in_controls
        of_first = in_states if states is None else jnp.zeros_like(in_states)
        direct = jnp.hstack([*of_controls, of_first, jnp.zeros_like(in_barrier), in_barrier])
        return direct if states is None else direct + _product(in_states, states)


class _Motion(NamedTuple):
    """The changes at the middle and the end that make the defects vanish."""

    middle: Affine
    last: Affine
    defects: Float[Array, " states"]
    # The inverse of the defects' Jacobian in the last states.
    inverse: Float[Array, "states states"]

    def at(self, j: int) -> Affine | None:
        return (None, self.middle, self.last)[j]


def condensed(interval: Interval, damping: Damping, later: Float[Array, "states states+2"]) -> Elimination:
    """`later` is the next interval's `link`."""
    problem, start, end = interval.problem, interval.start, interval.end
    basis, n, own = _Basis.of(start), len(start.states), start.controls.size
    points, impulse = _expansions(interval), _impulse(interval)
    motion = _motion(interval, points, impulse)
    outputs = [basis.change(j, point.jacobian[n:], motion.at(j)) for j, point in enumerate(points)]

    # The Lagrangian's gradient after the step, while the interval's own costates stay as they are.
    at_start, at_end = _gradients(interval, points, motion, outputs, damping.held)
    in_first, in_controls = at_start[:n], jnp.vstack([at_start[n:], at_end[n:]])
    if impulse is not None:
        in_first += impulse.gradient[:, None] * basis.one + _product(impulse.hessian, basis.first_states)
    in_last = at_end[:n] + (end.costates - start.costates)[:, None] * basis.one
    in_last += _product(later[:, :n], motion.last) + jnp.pad(later[:, n:], ((0, 0), (own + n, 0)))

    amount = damping.amount * start.share * interval.width
    is_held = damping.held | ~is_wide(problem, start.time, end.time)
    in_last += (amount / problem.state_scale(end.states) ** 2)[:, None] * motion.last
    in_controls += jnp.where(is_held, HELD, amount / 2) * basis.controls

    # With the last states eliminated, the controls minimise a quadratic.
    reduced = jnp.vstack([in_controls, in_first]) + _product(motion.last[:, :-2].T, in_last)
    inverse_hessian, negative = inverse_with_signs(reduced[:own, :own])
    controls = -_product(inverse_hessian, reduced[:own, own:])
    closed = lambda change: change[:, own:] + _product(change[:, :own], controls)

    costates = _product(motion.inverse.T, closed(in_last))
    changes = jnp.vstack([closed(motion.last), costates, controls, closed(_as_terms(interval, outputs))])
    terms = _as_terms(interval, [point.values[n:] for point in points])
    return Elimination(changes, closed(reduced[own:]), motion.defects, terms, (negative == 0) | damping.held)


def _motion(interval: Interval, points: list[_Expansion], impulse: _Expansion | None) -> _Motion:
    start, width, basis = interval.start, interval.width, _Basis.of(interval.start)
    first, n = jnp.asarray(basis.first_states), len(start.states)
    slopes = [point.jacobian[:n] for point in points]
    defects = simpson_residual(width, start.states, interval.end.states, *(at.values[:n] for at in points))

    # How the defects would change if the last states stood still.
    at_start = basis.change(0, slopes[0], None)
    at_end = basis.change(2, jnp.pad(slopes[2][:, n:], ((0, 0), (n, 0))), None)
    at_middle = basis.change(1, slopes[1], cubic(0.5, width, first, 0 * first, at_start, at_end))
    unmet = simpson_residual(width, first, 0 * first, at_start, at_middle, at_end)
    if impulse is not None:
        defects, unmet = defects - impulse.values, unmet - _product(impulse.jacobian, first)

    undo = inverse(simpson_blocks(width, *(slope[:, :n] for slope in slopes))[1])
    last = -_product(undo, unmet + defects[:, None] * basis.one)
    middle = cubic(0.5, width, first, last, at_start, basis.change(2, slopes[2], last))
    return _Motion(middle, last, defects, undo)


def _gradients(
    interval: Interval,
    points: list[_Expansion],
    motion: _Motion,
    outputs: list[Affine],
    is_held: Array | bool,
) -> list[Affine]:
    """Of the three points' terms after the step, in the states and the controls at each end."""
    start, basis, (m, constraints, _) = interval.start, _Basis.of(interval.start), interval.problem.counts
    n = len(start.states)
    limits, (first, last) = slice(n + 1, n + 1 + constraints), np.split(basis.controls, 2)
    level, stiffness, drift = interval.newton_multipliers(jnp.stack([at.values[limits] for at in points]))
    masses = jnp.where(interval.applies, interval.masses, 0.0)
    on_controls = lambda forces: jnp.pad(forces[m : 2 * m] - forces[:m], ((n, 0), (0, 0)))

    def gradient(j: int) -> Affine:
        forces = (masses[j] * start.multipliers[j])[:, None]
        return (points[j].gradient[:-1, None] + on_controls(forces)) * basis.one

    def change(j: int) -> Affine:
        """The inequalities' multipliers move as `newton_multipliers` says."""
        controls = first + j / 2 * (last - first)
        moves = jnp.vstack([-controls, controls, outputs[j][1 : 1 + constraints]])
        forces = (level - start.multipliers)[j, :, None] * basis.one + drift[j, :, None] * basis.log_barrier
        forces = jnp.where(is_held, 0.0, masses[j, :, None]) * (forces + stiffness[j, :, None] * moves)
        found = basis.change(j, points[j].hessian[:-1], motion.at(j)) + on_controls(forces)
        return found + _product(points[j].jacobian[limits, :-1].T, forces[2 * m :]) if constraints else found

    # The middle is the mean of the ends, bent by their slopes. The ends' own gradients count the bend.
    middle = change(1)
    bend = lambda j: (1 - j) * interval.width / 8 * _product(points[j].jacobian[:n, :-1].T, middle[:n])
    return [gradient(j) + change(j) + (gradient(1) + middle) / 2 + bend(j) for j in (0, 2)]


def _as_terms(interval: Interval, points: list[Array]) -> Array:
    """From each point's cost, constraints and gaps: the interval's cost, all constraints and all gaps."""
    split = 1 + interval.problem.counts.constraints
    cost = interval.width * sum(weight * at[:1] for weight, at in zip(SIMPSON, points, strict=True))
    return jnp.concatenate([cost, *(at[1:split] for at in points), *(at[split:] for at in points)])


def _impulse(interval: Interval) -> _Expansion | None:
    problem, start = interval.problem, interval.start
    jump = lambda u: problem.impulse(start.time, interval.end.time, jnp.append(u, 0 * u))[: len(u)]
    return _expand(jump, start.states, start.costates) if problem.has_impulses else None


def _expansions(interval: Interval) -> list[_Expansion]:
    """Of the slope, the cost, the constraints and the gaps, at the start, the middle and the end."""
    problem, start, end, width = interval.problem, interval.start, interval.end, interval.width
    n = len(start.states)

    def outputs(j: Array, inputs: Array) -> Array:
        rounding = Rounding(interval.kink_width * (1 + inputs[-1]), row(start.slopes, j))
        t = jnp.where(j == 2, end.time, start.time + j * width / 2)
        local = problem.local(t, inputs[:n], inputs[n:-1], rounding)
        return jnp.hstack([local.slope, local.cost / interval.cost_scale, local.constraints, local.gaps])

    inputs = lambda states: jnp.hstack([jnp.stack(states), at_points(start.controls), jnp.zeros((3, 1))])
    ends = inputs([start.states, start.states, end.states])
    slopes = lax.map(lambda j: outputs(j, row(ends, j))[:n], np.array([0, 2], np.int32))
    middle = cubic(0.5, width, start.states, end.states, *slopes)
    where = inputs([start.states, middle, end.states])
    forces = jnp.where(interval.applies, start.multipliers, 0.0)[:, interval.bounds :]
    weights = interval.masses * jnp.hstack(
        [jnp.tile(jnp.append(start.costates, 1.0), (3, 1)), forces, jnp.zeros_like(start.slopes)]
    )

    def expand(turn: Array, found: _Expansion) -> _Expansion:
        # The middle comes first, since the slopes at the ends move it.
        j = jnp.where(turn == 2, 2, 1 - turn)
        pull = jnp.pad((1 - j) * width / 8 * found.gradient[1, :n], (0, weights.shape[1] - n))
        return with_row(found, j, _expand(lambda x: outputs(j, x), row(where, j), row(weights, j) + pull))

    (size,), (count,) = where[0].shape, weights[0].shape
    blank = _Expansion(*map(jnp.zeros, (count, (count, size), size, (size, size))))
    found = lax.fori_loop(jnp.int32(0), jnp.int32(3), expand, repeated(blank, 3))
    return [jax.tree.map(lambda rows, j=j: rows[j], found) for j in range(3)]


def _expand(f: Callable[[Array], Array], x: Array, weights: Array) -> _Expansion:
    def with_gradient(x: Array) -> tuple[Array, Array]:
        values, pull_back = jax.vjp(f, x)
        return values, pull_back(weights)[0]

    along = lambda direction: jax.jvp(with_gradient, (x,), (direction,))
    (values, gradient), (jacobian, hessian) = jax.vmap(along, out_axes=(None, 1))(np.eye(len(x)))
    return _Expansion(values, jacobian, gradient, hessian)


def _product(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """XLA would otherwise work out each entry of a factor anew for each entry of the product."""
    return computed_once(product(*(computed_once(jnp.asarray(factor)) for factor in (left, right))))
