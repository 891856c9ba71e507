"""One step of Tsitouras' Runge-Kutta pair of order 5(4), and the choice of the next.

Every component is held to a relative error, with no absolute floor, so that neither units nor the depth of
a trough matter. Each step gets a share of the tolerance in proportion to its length, so that the error over
the whole horizon does not grow with the number of steps.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax._core.status import Status, first_failure
from epijax._numerics.ode.problem import Leaves, Problem

_TABLEAU = diffrax.Tsit5.tableau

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
        u = elapsed / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1.0)
        return [y0 + elapsed * (a + u * (b + u * (c + u * d))) for y0, a, b, c, d in self.terms]


class Step(NamedTuple):
    end: Leaves
    error: Leaves
    rise: Leaves  # the final slope times the length
    curve: Curve


def take_step(problem: Problem, t0: Array, t1: Array, y0: Leaves) -> Step:
    length, size = t1 - t0, len(problem.start)
    # The first and last stages lie just inside the step, and so on the right side of a break at either end.
    inset = jax.lax.stop_gradient(jnp.minimum(_resolution(problem.ts) / 4, length / 2))

    def add_stage(table: Leaves, row: Any) -> tuple[Leaves, None]:
        index, node, side, weights = row
        y = [
            y + length * sum(weights[k] * rows[k] for k in range(6))
            for y, rows in zip(y0[:size], table, strict=False)
        ]
        slopes = problem.field(t0 + node * length + side * inset, y)
        return [
            jax.lax.dynamic_update_index_in_dim(*pair, index, 0) for pair in zip(table, slopes, strict=True)
        ], None

    nodes = np.append(0.0, _TABLEAU.c)
    weights = np.array([np.pad(row, (0, 6 - len(row))) for row in [np.zeros(0), *_TABLEAU.a_lower]])
    rows = (np.arange(7, dtype=np.uint32), nodes, 1.0 * (nodes == 0) - (nodes == 1), weights)
    table, _ = jax.lax.scan(add_stage, [jnp.zeros((7, *leaf.shape)) for leaf in y0], rows)
    stages = [[rows[k] for rows in table] for k in range(7)]
    coefficients = [_combine(weights, stages) for weights in _dense_weights()]
    return Step(
        end=[y + length * slope for y, slope in zip(y0, _combine(_TABLEAU.b_sol, stages), strict=True)],
        error=[length * slope for slope in _combine(_TABLEAU.b_error, stages)],
        rise=[length * slope for slope in stages[-1]],
        curve=Curve(t0, t1, [list(terms) for terms in zip(y0, stages[0], *coefficients, strict=True)]),
    )


def _combine(weights: Sequence[float], stages: list[Leaves]) -> Leaves:
    return [
        functools.reduce(jax.lax.add, [float(w) * slope for w, slope in zip(weights, slopes, strict=True)])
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


class Control(NamedTuple):
    """The rules for the length of a step."""

    tolerance: Array
    horizon: Array
    shortest: Array
    magnitude: Array

    @classmethod
    def of(cls, problem: Problem) -> Self:
        horizon = problem.ts[-1] - problem.ts[0]
        shortest = jnp.maximum(_SHORTEST_STEP * horizon, _resolution(problem.ts))
        return jax.lax.stop_gradient(cls(problem.tolerance, horizon, shortest, _largest(problem.start)))

    def first_length(self) -> Array:
        return jnp.maximum(_FIRST_STEP * self.horizon, self.shortest)

    def excess(self, length: Array, y0: Leaves, step: Step, floors: Any = None) -> Leaves:
        """Each component's error over what it is allowed. `floors` add to the components' sizes."""
        precision = jnp.finfo(length.dtype)
        share = jnp.clip(_SHARE_PER_HORIZON / self.horizon * length, _LEAST_SHARE, _MOST_SHARE)
        allowed = jnp.maximum(share * self.tolerance, precision.eps)
        # A component that has just left zero grows like a power of its age: no step, however short, gets it
        # right in relative terms, but what flows in next swamps the error.
        infancy = (_INFANCY * self.horizon / jnp.maximum(length, self.shortest)) ** 4
        # Nor can any step follow a component that runs into zero at full speed.
        last_resort = jnp.where(length < 2 * self.shortest, self.magnitude, 0.0)
        ratios = []
        for k, (start, end, error, rise) in enumerate(zip(y0, step.end, step.error, step.rise, strict=True)):
            growth = jnp.where(start == 0, jnp.abs(error), jnp.maximum(jnp.where(end < 0, -rise, rise), 0))
            size = jnp.maximum(jnp.abs(start), jnp.abs(end)) + infancy * growth + last_resort
            size = size if floors is None else size + jnp.abs(floors[k])
            ratios.append(jnp.abs(error) / (allowed * size + precision.tiny) + 0 * end)  # NaN on overflow
        return ratios

    def judge(self, length: Array, wish: Array, excesses: Leaves) -> tuple[Array, Array, Array]:
        """Whether to accept a step that a break may have cut short of `wish`, the next wish, and a code."""
        excess = _largest(excesses)
        accepted, finite = excess <= 1, jnp.isfinite(excess)
        factor = jnp.where(finite, jnp.clip(0.85 * jax.lax.rsqrt(jnp.sqrt(excess)), 0.1, 5.0), 0.1)
        proposal = jnp.maximum(length * factor, jnp.where(accepted & (length < wish / 2), wish, 0.0))
        can_go_on = accepted | (length >= 2 * self.shortest)
        code = first_failure((can_go_on | finite, Status.NOT_FINITE), (can_go_on, Status.TOO_MANY_STEPS))
        return accepted, jnp.maximum(jnp.minimum(proposal, _LONGEST_STEP * self.horizon), self.shortest), code


def _largest(leaves: Leaves) -> Array:
    sizes = [jnp.max(jnp.abs(leaf)) for leaf in leaves if leaf.size]
    return functools.reduce(jnp.maximum, sizes) if sizes else jnp.zeros(())
