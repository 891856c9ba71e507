"""Newton's step on the transcription, by a Riccati sweep.

Going backward, the change in the next costates is P Δu + p. That closes an interval's equations, whose
unknowns are its last states, its costates and its controls, and gives P and p at its start. In a minimisation
`condensing` does that, and the signs of the reduced Hessian's pivots say whether the step goes downhill. A
second right-hand side gives the solution's derivative in log μ, which is the bias that the smoothing leaves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from epijax._numerics.boundary_value.interior.condensing import Elimination, condensed
from epijax._numerics.boundary_value.interior.problem import ControlProblem, Grid, Node, Scalar, at_points
from epijax._numerics.boundary_value.interior.transcription import (
    Damping,
    Interval,
    end_cost,
    end_costates,
)
from epijax._numerics.boundary_value.problem import States
from epijax._numerics.control_flow.loops import repeat
from epijax._numerics.control_flow.trees import row, with_row
from epijax._numerics.differentiation.implicit import with_jacobian
from epijax._numerics.differentiation.rounded_kinks import next_slopes
from epijax._numerics.linear_algebra.gauss_jordan import product, solve

# A state that is exactly zero may have an astronomical gain; it must multiply to zero, not to NaN.
_LARGEST_GAIN = 1e100
# A change in a control, or in a kink's slope, counts this much beside one in a state.
_CONTROL_WEIGHT = 1e-3


class Linearised(NamedTuple):
    """Each output of `Interval.equations` as one vector: its value, and its derivatives in three blocks."""

    values: Float[Array, " outputs"]
    in_unknowns: Float[Array, "outputs unknowns"]
    in_states: Float[Array, "outputs states"]
    in_offsets: Float[Array, "outputs offsets"]


def linearised(
    interval: Interval, damping: Damping, gain: Array, offsets: Float[Array, "states+2 offsets"]
) -> Linearised:
    """Each column of `offsets` changes the next costates, and then `to_level` and `log_barrier`."""
    n = len(gain)
    size = 2 * n + interval.start.controls.size

    def outputs(states: States, unknowns: Array, others: Array) -> Array:
        moved = interval.moved(states, unknowns, others[:n])
        residuals, costates, terms = moved.equations(damping, *others[n:])
        return jnp.hstack([residuals, costates, terms.cost, terms.constraints.ravel(), terms.gaps.ravel()])

    columns = size + n + offsets.shape[1]
    others = jnp.hstack([jnp.pad(gain, ((0, 2), (0, size))), offsets])
    directions = np.eye(n, columns, size), np.eye(size, columns), others
    zeros = jnp.zeros(n), jnp.zeros(size), jnp.zeros(n + 2)
    values, jacobian = jax.vmap(lambda *each: jax.jvp(outputs, zeros, each), 1, (None, 1))(*directions)
    return Linearised(values, *jnp.split(jacobian, [size, size + n], axis=1))


def as_gain(problem: ControlProblem, matrix: Array) -> Array:
    matrix = (matrix + matrix.T) / 2 if problem.minimise else matrix
    return jnp.where(abs(matrix) > _LARGEST_GAIN, jnp.sign(matrix) * _LARGEST_GAIN, matrix)


class Factorisation(NamedTuple):
    """For each interval, `feedback` maps (Δu, 1, Δlog μ, 0) to the changes in its unknowns and terms.

    Its last column holds the values of those terms.
    """

    feedback: Float[Array, "nodes changes states+3"]
    at_end: Float[Array, "states+1 states+1"]
    merit: Scalar
    infeasibility: Scalar
    cost: Scalar
    is_usable: Array


def blank_feedback(problem: ControlProblem, nodes: int) -> Array:
    (controls, constraints, kinks), n = problem.counts, len(problem.start())
    return jnp.zeros((nodes, 2 * n + 2 * controls + 1 + 3 * (constraints + kinks), n + 3))


def factorise(
    problem: ControlProblem, grid: Grid, barrier: Scalar, cost_scale: Scalar, damping: Damping, into: Array
) -> Factorisation:
    """The backward sweep. It stops early if a minimisation is not convex."""
    last, constraints = grid.node(problem, grid.intervals), problem.counts.constraints
    n, size = len(last.states), 2 * len(last.states) + last.controls.size
    eliminated = condensed if problem.minimise else _eliminated_in_a_game

    def eliminate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, _, link, feedback, sums = carry
        interval = Interval(problem, grid.node(problem, k), grid.node(problem, k + 1), barrier, cost_scale)
        changes, link, defects, terms, is_convex = eliminated(interval, damping, link)
        merit = interval.merit(terms[0], defects, terms[1 : 1 + 3 * constraints].reshape(3, constraints))
        return (
            k - 1,
            is_convex,
            jnp.hstack([as_gain(problem, link[:, :n]), link[:, n:]]),
            with_row(feedback, k, jnp.hstack([changes, jnp.pad(terms, (size, 0))[:, None]])),
            sums + jnp.stack([*merit, terms[0]]),
        )

    def at_end(u: States) -> Array:
        return jnp.append(end_costates(problem, u, cost_scale), end_cost(problem, u, cost_scale))

    ending, slopes = with_jacobian(at_end, last.states)
    mismatch = ending[:n] - last.costates
    link, sums = (
        jnp.column_stack([slopes[:n], mismatch, 0 * mismatch]),
        ending[n] * jnp.array([1.0, 0.0, 1.0]),
    )
    first: tuple[Array, ...] = grid.intervals - 1, jnp.asarray(True), link, into, sums
    _, is_convex, *_, feedback, sums = lax.while_loop(
        lambda carry: (carry[0] >= 0) & carry[1], eliminate, first
    )
    at_last = jnp.hstack([slopes, jnp.append(mismatch, 0.0)[:, None]])
    return Factorisation(feedback, at_last, sums[0], sums[1], sums[2], is_convex)


def _eliminated_in_a_game(interval: Interval, damping: Damping, later: Array) -> Elimination:
    n = len(later)
    size, offsets = 2 * n + interval.start.controls.size, jnp.vstack([later[:, n:], jnp.eye(2)])
    values, in_unknowns, *others = linearised(interval, damping, later[:, :n], offsets)
    # Only the residuals and the costates' mismatch drive the step.
    forcing = jnp.hstack([values[:size], values[size : size + n] - interval.start.costates])
    forcing = jnp.pad(forcing, (0, len(values) - size - n))
    given = jnp.hstack(others) + jnp.where(np.arange(n + 2) == n, forcing[:, None], 0.0)
    unknowns = -solve(in_unknowns[:size], given[:size])
    outputs = given[size:] + product(in_unknowns[size:], unknowns)
    changes = jnp.vstack([unknowns, outputs[n:]])
    return Elimination(changes, outputs[:n], values[:n], values[size + n :], jnp.asarray(True))


class Step(NamedTuple):
    """Newton's step, packed as nodes are, and what a search needs to know of it."""

    rows: Float[Array, "nodes entries"]
    # The largest share of any slack that it would use up, and of any multiplier.
    blocking: Scalar
    dual_blocking: Scalar
    size: Scalar
    # The largest relative change in a slack, up to which the linear model holds.
    curvature: Scalar
    state_bias: Scalar
    merit_slope: Scalar
    cost_change: Scalar
    cost_bias: Scalar


def substitute(
    problem: ControlProblem,
    grid: Grid,
    barrier: Scalar,
    cost_scale: Scalar,
    factors: Factorisation,
    into: Array,
) -> Step:
    """The forward sweep."""
    (m, constraints, kinks), n, nothing = problem.counts, len(problem.start()), Node.blank(problem)
    parts = np.cumsum([n, n, 2 * m, 1, 3 * constraints])

    def advance(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        states, highest, rows, largest, sums = carry
        node = grid.node(problem, k)
        interval = Interval(problem, node, grid.node(problem, k + 1), barrier, cost_scale)
        feedback = row(factors.feedback, k)
        # Written out, since a call to a library would stop XLA from compiling the loop as one function.
        both = jnp.sum(feedback[:, :n, None] * states, axis=1) + feedback[:, n : n + 2]
        later, costates, controls, cost, of_constraints, of_gaps = jnp.split(both, parts)
        *_, values, gaps = jnp.split(feedback[:, -1], parts)
        values, controls = values.reshape(3, constraints), controls[:, 0].reshape(2, m)

        moves = jnp.hstack([-at_points(controls), at_points(controls), of_constraints[:, 0].reshape(3, -1)])
        level, stiffness, _ = interval.newton_multipliers(values)
        multipliers, applies = level + stiffness * moves, interval.applies
        of_slacks = (interval.targets - node.slacks * multipliers) / node.multipliers
        of_slacks = jnp.where(applies, jnp.where(interval.is_constraint, of_slacks, -moves), 0.0)
        of_excess = jnp.where(applies, interval.compliance * multipliers - node.excess, 0.0)
        of_multipliers = jnp.where(applies, multipliers - node.multipliers, 0.0)
        slopes = next_slopes(gaps, of_gaps[:, 0], interval.kink_width, node.slopes.ravel()).reshape(3, kinks)
        step = nothing._replace(
            states=states[:, 0],
            costates=costates[:, 0],
            controls=controls,
            slacks=of_slacks,
            excess=of_excess,
            slopes=slopes - node.slopes,
            multipliers=of_multipliers,
        )

        relative = abs(later) / problem.state_scale(interval.end.states)[:, None]
        others = jnp.max(abs(jnp.hstack([controls.ravel(), step.slopes.ravel()])))
        highest = jnp.maximum(highest, interval.end.states)
        fading = problem.fading(interval.end.states, highest)
        shares = of_slacks / node.slacks
        found = [-jnp.min(shares), -jnp.min(of_multipliers / node.multipliers)]
        found += [jnp.maximum(jnp.max(relative[:, 0]), _CONTROL_WEIGHT * others)]
        found += [jnp.maximum(jnp.max(abs(shares)), others), jnp.max(relative[:, 1] / fading)]
        pull = node.excess / jnp.where(interval.is_constraint, interval.compliance, 1.0)
        of_edges = jnp.sum(interval.masses * (pull * of_excess - interval.targets * shares))
        return (
            later,
            highest,
            with_row(rows, k, step.packed()),
            jnp.maximum(largest, jnp.stack(found)),
            sums + jnp.stack([cost[0, 0] + of_edges, cost[0, 0], cost[0, 1]]),
        )

    intervals = factors.is_usable * grid.intervals
    states, _, rows, largest, sums = repeat(
        intervals, advance, (jnp.zeros((n, 2)), problem.start(), into, jnp.zeros(5), jnp.zeros(3))
    )
    ending = product(factors.at_end[:, :n], states)
    last = nothing._replace(states=states[:, 0], costates=ending[:n, 0] + factors.at_end[:n, n])
    sums += jnp.stack([ending[n, 0], ending[n, 0], ending[n, 1]])
    return Step(with_row(rows, intervals, last.packed()), *largest, *sums)
