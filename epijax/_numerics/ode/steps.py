"""One step of Tsitouras' Runge-Kutta pair of order 5(4), and the choice of the next.

Every component is held to a relative error, with no absolute floor, so that neither units nor the depth of
a trough matter. Each step gets a share of the tolerance in proportion to its length, so that the error over
the whole horizon does not grow with the number of steps.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax._core.status import Status, first_failure
from epijax._numerics.ode.problem import Leaves, Problem

_TABLEAU = diffrax.Tsit5.tableau
_NODES = np.append(0.0, _TABLEAU.c)
_SIDES = 1.0 * (_NODES == 0) - (_NODES == 1)
_WEIGHTS = np.array([np.pad(row, (0, 6 - len(row))) for row in [np.zeros(0), *_TABLEAU.a_lower]])

# Shares of the tolerance: that of a step as long as the horizon, and the limits on any step's.
_SHARE_PER_HORIZON, _LEAST_SHARE, _MOST_SHARE = 25.0, 1e-4, 0.5
# Lengths, as fractions of the horizon.
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP, _INFANCY = 1 / 200, 1 / 16, 1e-12, 1e-6


class Curve(NamedTuple):
    """The solution within one step: for each component, the five coefficients of a quartic."""

    t0: Array
    t1: Array
    terms: list[Leaves]

    def at(self, t: Array) -> Leaves:
        elapsed = t - self.t0
        u = elapsed * (1 / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1.0))
        return [y0 + elapsed * (a + u * (b + u * (c + u * d))) for y0, a, b, c, d in self.terms]


class Step(NamedTuple):
    end: Leaves
    error: Leaves
    rise: Leaves  # the final slope times the length
    curve: Curve


def take_step(problem: Problem, t0: Array, t1: Array, y0: Leaves) -> Step:
    length = t1 - t0
    margin = inset(problem.ts, length)
    slopes = lambda node, side, state: problem.slopes(t0 + node * length + side * margin, state)
    find_stages = _looped_stages if problem.packed else _unrolled_stages
    stages = find_stages(slopes, length, y0[: problem.state_count], y0)
    coefficients = [_combine(weights, stages) for weights in _dense_weights()]
    return Step(
        end=[y + length * slope for y, slope in zip(y0, _combine(_TABLEAU.b_sol, stages), strict=True)],
        error=[length * slope for slope in _combine(_TABLEAU.b_error, stages)],
        rise=[length * slope for slope in stages[-1]],
        curve=Curve(t0, t1, [list(terms) for terms in zip(y0, stages[0], *coefficients, strict=True)]),
    )


def inset(ts: Array, length: Array) -> Array:
    """The first and last stages lie this far inside a step, and so on the right side of a break."""
    return jax.lax.stop_gradient(jnp.minimum(_resolution(ts) / 4, length / 2))


def _looped_stages(slopes: Callable[..., Leaves], length: Array, state: Leaves, y0: Leaves) -> list[Leaves]:
    def add_stage(table: Leaves, row: Any) -> tuple[Leaves, None]:
        index, node, side, weights = row
        found = slopes(node, side, [state[0] + length * sum(weights[k] * table[0][k] for k in range(6))])
        return [
            jax.lax.dynamic_update_index_in_dim(*pair, index, 0) for pair in zip(table, found, strict=True)
        ], None

    rows = (np.arange(7, dtype=np.uint32), _NODES, _SIDES, _WEIGHTS)
    table, _ = jax.lax.scan(add_stage, [jnp.zeros((7, *leaf.shape)) for leaf in y0], rows)
    return [[rows[k] for rows in table] for k in range(7)]


def _unrolled_stages(slopes: Callable[..., Leaves], length: Array, state: Leaves, _: Leaves) -> list[Leaves]:
    stages = [list(map(computed_once, slopes(0.0, 1.0, state)))]
    for node, side, weights in zip(_NODES[1:].tolist(), _SIDES[1:].tolist(), _WEIGHTS[1:], strict=True):
        moves = zip(state, _combine(weights, stages), strict=False)
        reached = [computed_once(y + length * slope) for y, slope in moves]
        stages.append(list(map(computed_once, slopes(node, side, reached))))
    return stages


@jax.custom_jvp
def computed_once(value: Array) -> Array:
    """`value`. XLA redoes cheap arithmetic for each of its readers, but never a division.

    This one is free: XLA cannot see that the divisor is one, but the code generator after it can.
    """
    positive = value > 0
    return value / (positive | ~positive).astype(value.dtype)


@computed_once.defjvp
def _computed_once_jvp(values: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    # The value's divisor, spread over many directions, would no longer be free. This cannot be transposed.
    return computed_once(*values), computed_once(*changes)


def _combine(weights: np.ndarray, stages: list[Leaves]) -> Leaves:
    return [
        functools.reduce(jax.lax.add, [w * k for w, k in zip(weights.tolist(), slopes, strict=False) if w])
        for slopes in zip(*stages, strict=True)
    ]


@functools.cache
def _dense_weights() -> np.ndarray:
    """The weights of the stages in the terms of degree 2 to 4 of the pair's own interpolant."""
    # Tsitouras (2011) gives the leading terms; value and slope at the end of the step fix the others.
    quartic = np.array([-1.0530884977290216, 0.1017, 2.490627285651253, -16.548102889244902,
                        47.37952196281928, -34.87065786149661, 2.5])  # fmt: skip
    first, last = np.eye(7)[[0, -1]]
    cubic = first + last - 2 * _TABLEAU.b_sol - 2 * quartic
    return np.stack([_TABLEAU.b_sol - first - cubic - quartic, cubic, quartic])


def _resolution(ts: Array) -> Array:
    return 16 * jnp.finfo(ts.dtype).eps * jnp.maximum(jnp.abs(ts[0]), jnp.abs(ts[-1]))


class Pace(NamedTuple):
    """What one step hands on to the next."""

    wish: Array  # the length to try, unless a break comes first
    spent: Array  # the sum of the shares of the tolerance that fixed steps have used
    code: Array


class Control(NamedTuple):
    """The rules for the length of a step."""

    tolerance: Array
    fixed: Array | None
    horizon: Array
    shortest: Array
    magnitude: Array

    @classmethod
    def of(cls, problem: Problem) -> Self:
        horizon = problem.ts[-1] - problem.ts[0]
        shortest = jnp.maximum(_SHORTEST_STEP * horizon, _resolution(problem.ts))
        return jax.lax.stop_gradient(
            cls(problem.tolerance, problem.step, horizon, shortest, _largest(problem.start))
        )

    def first_pace(self) -> Pace:
        wish = jnp.maximum(_FIRST_STEP * self.horizon, self.shortest) if self.fixed is None else self.fixed
        return Pace(wish, jnp.zeros(()), jnp.int32(0))

    def can_go_on(self, pace: Pace) -> Any:
        # Fixed steps go on regardless, so that a whole batch shares one clock.
        return self.fixed is not None or pace.code == 0

    def excess(self, length: Array, y0: Leaves, step: Step, floors: Any = None) -> Leaves:
        """Each component's error over what it is allowed. `floors` add to the components' sizes."""
        precision = jnp.finfo(length.dtype)
        share = jnp.clip(_SHARE_PER_HORIZON / self.horizon * length, _LEAST_SHARE, _MOST_SHARE)
        allowed = jnp.maximum((share if self.fixed is None else _MOST_SHARE) * self.tolerance, precision.eps)
        # A component that has just left zero grows like a power of its age: no step, however short, gets it
        # right in relative terms, but what flows in next swamps the error.
        infancy = (_INFANCY * self.horizon / jnp.maximum(length, self.shortest)) ** 4
        # Nor can any step follow a component that runs into zero at full speed.
        last_resort = jnp.where(length < 2 * self.shortest, self.magnitude, 0.0)
        ratios = []
        for k, (start, end, error, rise) in enumerate(zip(y0, step.end, step.error, step.rise, strict=True)):
            growth = jnp.where(start == 0, jnp.abs(error), jnp.maximum(jnp.where(end < 0, -rise, rise), 0))
            size = jnp.maximum(jnp.abs(start), jnp.abs(end))
            size = size + infancy * growth + last_resort if self.fixed is None else size
            size = size if floors is None else size + jnp.abs(floors[k])
            ratios.append(jnp.abs(error) / (allowed * size + precision.tiny) + 0 * end)  # NaN on overflow
        return ratios

    def judge(self, length: Array, pace: Pace, excesses: Leaves) -> tuple[Any, Pace]:
        """Whether to accept a step, and the pace after it."""
        excess = computed_once(_largest(excesses))
        accurate, finite = excess <= 1, jnp.isfinite(excess)
        if self.fixed is not None:
            spent = pace.spent + _MOST_SHARE * excess
            accurate &= spent <= _SHARE_PER_HORIZON
            code = first_failure(
                (pace.code == 0, pace.code), (finite, Status.NOT_FINITE), (accurate, Status.INACCURATE)
            )
            return jnp.asarray(True), Pace(pace.wish, spent, code)
        factor = jnp.where(finite, jnp.clip(0.85 * jax.lax.rsqrt(jnp.sqrt(excess)), 0.1, 5.0), 0.1)
        was_cut_short = accurate & (length < pace.wish / 2)
        wish = jnp.maximum(length * factor, jnp.where(was_cut_short, pace.wish, 0.0))
        has_hope = accurate | (length >= 2 * self.shortest)
        code = first_failure((has_hope | finite, Status.NOT_FINITE), (has_hope, Status.TOO_MANY_STEPS))
        wish = jnp.maximum(jnp.minimum(wish, _LONGEST_STEP * self.horizon), self.shortest)
        return accurate, Pace(wish, pace.spent, code)


def _largest(leaves: Leaves) -> Array:
    sizes = [jnp.max(jnp.abs(leaf)) for leaf in leaves if leaf.size]
    return functools.reduce(jnp.maximum, sizes) if sizes else jnp.zeros(())
