"""The local errors of a solution with hard edges, and how finely each interval should be cut for them.

Each interval is tested for its truncation error, by a sixth-order rule; for what its straight controls miss,
which their neighbours show; for a constraint that is broken between its points; and for how sharply it places
the time at which the path meets a constraint or a kink. That takes a dozen evaluations of the problem.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from epijax._numerics.boundary_value import truncation
from epijax._numerics.boundary_value.hermite_simpson import cubic
from epijax._numerics.boundary_value.interior.humps import HUMP_ERROR, across_humps
from epijax._numerics.boundary_value.interior.layers import layer_excess, meets_an_edge, nearness, roughness
from epijax._numerics.boundary_value.interior.problem import (
    ControlProblem,
    Controls,
    Goal,
    Grid,
    Node,
    Scalar,
    is_wide,
)
from epijax._numerics.boundary_value.interior.transcription import SIMPSON, Interval
from epijax._numerics.boundary_value.problem import Point, Time
from epijax._numerics.control_flow.loops import repeat
from epijax._numerics.control_flow.trees import with_row
from epijax._numerics.differentiation.rounded_kinks import Rounding

# In tolerances: the error allowed in the path between nodes. The cost feels only its square.
PATH_ERROR = 10.0
# A control that misses by this share of its range has jumped.
_JUMP = 0.05


class Leniency(NamedTuple):
    """Errors may be `factor` times what the goal asks. `on_controls` is for controls that alternate."""

    factor: Scalar
    on_controls: Array


class ByInterval(NamedTuple):
    """A row for each interval. `slopes` and `quartics` give the path between its nodes."""

    pieces_for_path: Float[Array, " nodes"]
    pieces_for_layers: Float[Array, " nodes"]
    cost: Float[Array, " nodes"]
    slopes: Float[Array, "nodes 2 size"]
    quartics: Float[Array, "nodes size"]

    @classmethod
    def blank(cls, problem: ControlProblem, nodes: int) -> Self:
        size = len(problem.start()) * (1 if problem.minimise else 2)
        return cls._make(jnp.zeros((nodes, *shape)) for shape in ((), (), (), (2, size), (size,)))


class Worst(NamedTuple):
    """Of any interval. `path` and `layers` are errors over those allowed, and the last two are flags."""

    path: Scalar
    layers: Scalar
    violation: Scalar
    humps: Scalar
    edges: Scalar


class Totals(NamedTuple):
    """Sums over the intervals, in units of the cost's scale."""

    cost_error: Scalar
    absolute_cost: Scalar
    # The constraints' multipliers, which make the elasticity of the cost in them.
    pressure: Scalar
    # What the cost might gain from crossing a hump of the Hamiltonian.
    regret: Scalar


class Errors(NamedTuple):
    by_interval: ByInterval
    worst: Worst
    totals: Totals

    @classmethod
    def blank(cls, problem: ControlProblem, nodes: int) -> Self:
        return cls(ByInterval.blank(problem, nodes), Worst(*jnp.zeros(5)), Totals(*jnp.zeros(4)))


class _Stages(NamedTuple):
    """At the start, the end, the middle, the two quarters, and the middle again."""

    slopes_and_cost: Float[Array, "6 size+1"]
    constraints: Float[Array, "6 constraints"]
    gaps: Float[Array, "6 kinks"]


def estimate(
    problem: ControlProblem,
    grid: Grid,
    barrier: Scalar,
    cost_scale: Scalar,
    goal: Goal,
    leniency: Leniency,
    earlier: Errors,
) -> Errors:
    """The buffers of `earlier` are reused."""
    tolerance, size = leniency.factor * goal.tolerance, earlier.by_interval.quartics.shape[1]
    sizes, ranges, whole_pressure = _scales(problem, grid)
    # Where controls alternate, the path is one of many, and need only be near enough not to raise the cost.
    path_error = jnp.where(leniency.on_controls, jnp.sqrt(tolerance), PATH_ERROR * tolerance)

    def inspect(k: Array, carry: tuple[ByInterval, Array, Array]) -> tuple[ByInterval, Array, Array]:
        before, node, after, beyond = (grid.node(problem, jnp.maximum(k + j, 0)) for j in (-1, 0, 1, 2))
        interval = Interval(problem, node, after, barrier, cost_scale)
        rounding = Rounding(interval.kink_width)
        width, (z0, z1) = interval.width, (end.point[:size] for end in (node, after))
        stages = _stages(interval, z0, z1, rounding)
        slopes = stages.slopes_and_cost[:2, :size]

        simpson, boole, quartic = truncation.sums(width, stages.slopes_and_cost)
        scale = jnp.maximum(*(problem.truncation_scale(end.point, sizes) for end in (node, after)))[:size]
        of_step = jnp.max(abs(simpson - boole)[:size] / scale) / (0.3 * tolerance)
        between = jnp.max(abs(quartic[:size]) * truncation.QUARTIC_PEAK / scale) / (PATH_ERROR * tolerance)

        has_hump, regret = across_humps(interval, cubic(0.5, width, z0, z1, *slopes), before, after, rounding)
        misses = jnp.where(has_hump, 0.0, _misses(problem, before, node, after, beyond))
        misses, sways = misses / ranges, ranges * _effects(interval, rounding) + 20 / interval.horizon
        # A miss averages out over the interval, to leave about a tenth.
        of_controls = 0.1 * width * jnp.max(sways * misses) / path_error

        # Meeting a constraint or a kink turns a minimisation's costates, at a time known to within the width.
        violation, overshoot, unused = _of_constraints(interval, stages.constraints)
        edges = jnp.hstack([stages.constraints, stages.gaps])
        rough = roughness(problem, (before, node, after, beyond), whole_pressure)
        contact = jnp.maximum(
            nearness(edges, 4 * tolerance + rounding.width), rough / (0.3 * jnp.sqrt(tolerance))
        )
        of_contact = jnp.minimum(contact, width / (interval.horizon * path_error)) * problem.minimise

        # Each error falls as a power of the width, and about half as fast at a jump.
        excesses = jnp.stack([of_step, between, of_controls, overshoot / (0.8 * tolerance), of_contact])
        powers = jnp.where(jnp.max(misses) > _JUMP, 2.0, 1.0) / jnp.array([5, 4, 3, 3, 1.5])
        pieces = jnp.max(jnp.where(excesses > 0.7, (1.5 * excesses) ** powers, 0.0))
        of_layers = layer_excess(interval, misses, sways, stages.gaps, rough, goal.order) / leniency.factor
        of_cost = abs(simpson - boole)[size] + unused + regret / HUMP_ERROR

        counted = lambda entries: jnp.where(is_wide(problem, node.time, after.time), entries, 0.0)
        needs = jnp.stack([pieces, jnp.where(of_layers > 0.8, jnp.sqrt(1.5 * of_layers), 0.0), of_cost])
        is_met = meets_an_edge(interval, edges, ranges)
        worst = Worst(jnp.max(excesses), of_layers, violation, has_hump, is_met)
        totals = Totals(of_cost, abs(boole[size]), jnp.sum(_pressures(problem, node, after)), regret)
        return (
            with_row(carry[0], k, ByInterval._make([*counted(needs), slopes, counted(quartic[:size])])),
            jnp.maximum(carry[1], counted(jnp.stack(worst))),
            carry[2] + counted(jnp.stack(totals)),
        )

    rows, worst, totals = repeat(grid.intervals, inspect, (earlier.by_interval, jnp.zeros(5), jnp.zeros(4)))
    return Errors(rows, Worst(*worst), Totals(*totals))


def _scales(problem: ControlProblem, grid: Grid) -> tuple[Array, Controls, Scalar]:
    """The problem's largest `sizes`, the range of each control, and the pressure on all constraints."""

    def gather(k: Array, carry: tuple[Array, Array, Scalar]) -> tuple[Array, Array, Scalar]:
        node = grid.node(problem, k)
        return (
            jnp.maximum(carry[0], problem.sizes(node.time, node.point)),
            jnp.maximum(carry[1], jnp.max(abs(node.controls), axis=0) * (k < grid.intervals)),
            carry[2] + jnp.sum(_pressures(problem, node, grid.node(problem, k + 1))),
        )

    blank = Node.blank(problem)
    least = jnp.zeros_like(problem.sizes(blank.time, blank.point)), jnp.full(problem.counts.controls, 1e-6)
    sizes, reached, pressure = repeat(grid.intervals + 1, gather, (*least, jnp.zeros(())))
    return sizes, jnp.where(problem.has_bounds()[1], 1.0, reached), pressure


def _pressures(problem: ControlProblem, start: Node, end: Node) -> Float[Array, " constraints"]:
    """The integral of each constraint's multiplier over an interval."""
    multipliers = start.multipliers[:, 2 * problem.counts.controls :]
    return (end.time - start.time) * jnp.sum(SIMPSON[:, None] * multipliers, axis=0)


def _stages(interval: Interval, z0: Point, z1: Point, rounding: Rounding) -> _Stages:
    problem, t0, (first, last) = interval.problem, interval.start.time, interval.start.controls

    def field(t: Time, z: Point) -> Array:
        local = problem.local(t, z, first + (t - t0) / interval.width * (last - first), rounding)
        return jnp.hstack([local.slope, local.cost / interval.cost_scale, local.constraints, local.gaps])

    _, constraints, kinks = problem.counts
    blank = jnp.zeros((truncation.STAGES, len(z0) + 1 + constraints + kinks))
    stages = truncation.stage_slopes(field, (t0, interval.end.time, z0, z1), blank, 0)
    return _Stages(*jnp.split(stages, [len(z0) + 1, len(z0) + 1 + constraints], axis=1))


def _of_constraints(
    interval: Interval, values: Float[Array, "6 constraints"]
) -> tuple[Scalar, Scalar, Scalar]:
    """The violation at the interval's points, the further one between them, and a cost.

    That is the cost of the room that a straight control leaves unused, as it cannot keep to a curve.
    """
    violations = jnp.maximum(jnp.max(values[:3], axis=0), 0.0)
    overshoot = jnp.max(jnp.max(values[3:5], axis=0) - violations, initial=0.0)
    pressures = _pressures(interval.problem, interval.start, interval.end)
    room = abs(values[0] + values[1] - 2 * values[2]) / 20
    # Far from a constraint, its multiplier is only the barrier's.
    unused = pressures @ jnp.where(room > -0.01 * jnp.max(values[:3], axis=0), room, 0.0)
    return jnp.max(violations, initial=0.0), overshoot, unused


def _effects(interval: Interval, rounding: Rounding) -> Controls:
    """On the states, for each unit of time, of a change of one in each control."""
    problem, node = interval.problem, interval.start
    drift = lambda controls: problem.local(node.time, node.states, controls, rounding).slope
    relative = abs(jax.jacfwd(drift)(node.controls[0])) / problem.state_scale(node.states)[:, None]
    return jnp.max(relative, axis=0)


def _misses(problem: ControlProblem, before: Node, node: Node, after: Node, beyond: Node) -> Controls:
    """How far the true controls are from an interval's straight ones, to judge by their jumps and bends."""
    width = after.time - node.time
    slope = (node.controls[1] - node.controls[0]) / width

    def beside(start: Node, end: Node, jump: Controls) -> Controls:
        counts, other = is_wide(problem, start.time, end.time), end.time - start.time
        bend = abs((start.controls[1] - start.controls[0]) / other - slope) * jnp.minimum(width, other) / 12
        return jnp.where(counts, abs(jump) + bend, 0.0)

    sides = (
        beside(before, node, before.controls[1] - node.controls[0]),
        beside(after, beyond, after.controls[0] - node.controls[1]),
    )
    # A switch from one bound to the other may fit in one interval, and meet both its neighbours.
    switch = (slope * width) ** 2 / 50 * problem.has_bounds()[1]
    return jnp.maximum(jnp.maximum(*sides), switch)
