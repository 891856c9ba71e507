"""Dense convex quadratic programmes with elastic constraints, which always have a solution:

    minimise  g'd + d'Bd / 2 + price * sum(max(0, c + Ad))   over   lower <= d <= upper.

Successive programmes of one search bind much the same constraints, so a few exact active-set steps from the
last solution come first. Mehrotra's interior-point method takes over when they do not settle. Every term
should be scaled to about one, and the bounds must be finite and enclose zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

PRICE = 1e5
_ACTIVE_SET_STEPS = 6
_INTERIOR_STEPS = 60


class Programme(NamedTuple):
    curvature: Array
    gradient: Array
    rows: Array
    levels: Array
    lower: Array
    upper: Array


class Step(NamedTuple):
    """A solution. `side` is -1 on the lower bound, 1 on the upper, and 0 between."""

    d: Array
    multipliers: Array
    side: Array


def solve_programme(programme: Programme, guess: Step, needed: Array) -> Step:
    """Where `needed` is false no work is done, even in a batch, and the result means nothing."""
    step, settled = _active_set(programme, guess, needed)
    return select(settled, step, interior_point(programme, needed & ~settled))


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def _factor(matrix: Array, free: Array) -> tuple[Array, bool]:
    """Cholesky's factor of the `free` block, padded with the identity."""
    padding = jnp.where(free, 1e-15 * jnp.diag(matrix), 1.0)
    block = jnp.where(free[:, None] & free, matrix, 0.0) + jnp.diag(padding)
    return lax.linalg.cholesky(block, symmetrize_input=False), True


def _active_set(programme: Programme, guess: Step, needed: Array) -> tuple[Step, Array]:
    curvature, gradient, rows, levels, lower, upper = programme
    pinned = lower >= upper

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        step, binding, _, count = carry
        free = (step.side == 0) & ~pinned
        # Holding the binding rows by a stiff penalty, then refining, copes with rows that repeat.
        stiffness = binding * 1e7 * jnp.max(jnp.where(free, jnp.diag(curvature), 0.0), initial=1e-6)
        factor = _factor(curvature + rows.T @ (stiffness[:, None] * rows), free)

        def refine(_: int, solution: tuple[Array, Array]) -> tuple[Array, Array]:
            d, multipliers = solution
            pushed = multipliers + stiffness * (levels + rows @ d)
            move = -cho_solve(factor, free * (gradient + curvature @ d + pushed @ rows))
            return d + move, pushed + stiffness * (rows @ move)

        corner = jnp.select([step.side < 0, step.side > 0], [lower, upper])
        d, multipliers = lax.fori_loop(0, 3, refine, (corner, jnp.zeros_like(levels)))
        slope, excess = gradient + curvature @ d + multipliers @ rows, levels + rows @ d
        slack = 1e-14 + 1e-9 * jnp.max(abs(d))
        side = jnp.where(free, (d > upper) * 1 - (d < lower), step.side * (step.side * slope <= 0))
        side = jnp.where(pinned, step.side, side).astype(step.side.dtype)
        next_binding = jnp.where(binding, multipliers > 0, excess > slack)
        solved = jnp.all((abs(excess) * binding <= slack) & (multipliers < PRICE)) & jnp.all(jnp.isfinite(d))
        settled = solved & jnp.all(side == step.side) & jnp.all(next_binding == binding)
        return Step(d, multipliers, side), next_binding, settled, count + 1

    step, _, settled, _ = lax.while_loop(
        lambda carry: needed & ~carry[2] & (carry[3] < _ACTIVE_SET_STEPS),
        improve,
        (guess, guess.multipliers > 0, False, 0),
    )
    return step, settled


def interior_point(programme: Programme, needed: Array) -> Step:
    """Needs no guess, and allows a singular curvature."""
    curvature, gradient, rows, levels, lower, upper = programme
    m, n = rows.shape
    free = lower < upper
    lower, upper = jnp.where(free, lower, -1.0), jnp.where(free, upper, 1.0)

    def parts(pairs: Array) -> list[Array]:
        """The entries for the lower bounds, the upper bounds, the rows, and the rows' excesses."""
        return jnp.split(pairs, [n, 2 * n, 2 * n + m])

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (d, slacks, duals), _, count = carry
        (_, _, room, excess), (z_low, z_up, multipliers, _) = parts(slacks), parts(duals)
        slope = gradient + curvature @ d - z_low + z_up + multipliers @ rows
        mismatch = levels + rows @ d - excess + room
        ratios, inverses = parts(duals / slacks), parts(slacks / duals)
        stiffness = 1 / (inverses[2] + inverses[3] + 1e-12)
        factor = _factor(
            curvature + jnp.diag(ratios[0] + ratios[1]) + rows.T @ (stiffness[:, None] * rows), free
        )
        gap = jnp.mean(slacks * duals)

        def newton(target: Array) -> tuple[tuple[Array, Array, Array], Array]:
            change = target - slacks * duals
            by_slack, by_dual = parts(change / slacks), parts(change / duals)
            shift = stiffness * (mismatch + by_dual[2] - by_dual[3])
            move = cho_solve(factor, free * (by_slack[0] - by_slack[1] - slope - shift @ rows))
            push = stiffness * (rows @ move) + shift
            slack_move = [move, -move, by_dual[2] - inverses[2] * push, by_dual[3] + inverses[3] * push]
            dual_move = [by_slack[0] - ratios[0] * move, by_slack[1] + ratios[1] * move, push, -push]
            moves = move, jnp.concatenate(slack_move), jnp.concatenate(dual_move)
            return moves, jnp.max(jnp.maximum(-moves[1] / slacks, -moves[2] / duals))

        (_, slack_move, dual_move), overshoot = newton(jnp.zeros_like(slacks))
        length = 1 / jnp.maximum(overshoot, 1.0)
        centring = (jnp.mean((slacks + length * slack_move) * (duals + length * dual_move)) / gap) ** 3
        moves, overshoot = newton(centring * gap - length * slack_move * dual_move)
        length = 1 / jnp.maximum(overshoot / jnp.clip(1 - gap, 0.99, 0.9999), 1.0)
        old = d, slacks, duals
        new = tuple(value + length * move for value, move in zip(old, moves, strict=True))
        finite = jnp.all(jnp.isfinite(jnp.concatenate(new)))
        solved = (jnp.mean(new[1] * new[2]) < 1e-15) & (length > 0.9)
        return select(finite, new, old), solved | ~finite, count + 1

    margin = 0.3 * jnp.minimum(upper - lower, 1.0)
    d = jnp.clip(0.0, lower + margin, upper - margin)
    room = jnp.maximum(-(levels + rows @ d), 0.0) + 0.3
    slacks = jnp.concatenate([d - lower, upper - d, room, jnp.full(m, 0.1 / PRICE)])
    duals = jnp.concatenate([0.1 / slacks[: 2 * n + m], PRICE - 0.1 / room])
    (d, slacks, duals), _, _ = lax.while_loop(
        lambda carry: needed & ~carry[1] & (carry[2] < _INTERIOR_STEPS),
        improve,
        ((d, slacks, duals), False, 0),
    )
    at_lower, at_upper, _, _ = parts((duals > slacks) & (slacks < 1e-9))
    binding = parts(duals > slacks)[2]
    side = jnp.where(free, at_upper * 1 - at_lower, 0).astype(jnp.int32)
    return Step(jnp.select([side < 0, side > 0], [lower, upper], d), binding * parts(duals)[2], side)
