"""Derivatives of a solution: those of its steps, whose ends stay put unless they lie on a break.

Steps that suit a solution need not suit its derivatives: with no infection, or in a steady state, any step
is exact. So the steps here must also be accurate for a probe, which is the derivative along one arbitrary
direction in the inputs that are being moved.

The pullback keeps a tape of the latest steps and walks back along it. A solve too long for the tape is run
again for each earlier stretch, so neither time nor memory depends on `max_steps`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax

from epijax._numerics.ode.problem import Leaves, Problem
from epijax._numerics.ode.steps import Control, Curve, Step, take_step
from epijax._numerics.two_way import Positions, substitute

Rebuild = Callable[[list[Any]], Problem]

_TAPE_LENGTH = 1024
_PROBE_SLACK = 1.5  # the probe is a safeguard: it should not shorten steps that suit the solution


class _Span(NamedTuple):
    """Where a step lies: between `knots[piece]` and the next knot."""

    t0: Array
    t1: Array
    piece: Array


class _Walker(NamedTuple):
    t: Array
    piece: Array
    wish: Array
    y: Leaves
    probe: Leaves
    taken: Array
    tried: Array
    failed: Array


def forward(rebuild: Rebuild, inputs: Leaves, moved: Positions) -> Leaves:
    """The solution, by a loop that `jvp` can go through."""
    problem = rebuild(inputs)
    ts, spare = problem.ts, len(problem.ts)

    def report(memory: Any, _: _Walker, span: _Span, curve: Curve, accepted: Array) -> Any:
        def is_due(index: Array) -> Array:
            return accepted & (index < len(ts)) & (_row(ts, index) <= span.t1)

        def write(memory: Any) -> Any:
            index, due, rows = memory
            rows = _with_row(rows, jnp.where(due, index, spare), curve.at(_row(ts, index)))
            return index + due, is_due(index + due), rows

        index, rows = memory
        index, _, rows = lax.while_loop(lambda m: unvmap_any(m[1]), write, (index, is_due(index), rows))
        return index, rows

    rows = _repeated(problem.initial(), spare + 1)
    walker, (_, rows) = _walk(rebuild, inputs, moved, problem.max_steps, report, (jnp.int32(1), rows))
    return [leaf[:spare] * jnp.where(walker.failed, jnp.nan, 1.0) for leaf in rows]


def pullback(
    rebuild: Rebuild, inputs: Leaves, moved: Positions, weights: Leaves, wanted: Positions
) -> Leaves:
    """The gradient, in the inputs at `wanted`, of the solution's product with `weights`."""
    problem, where = rebuild(inputs), _positions(rebuild, inputs)
    ts, capacity = problem.ts, min(_TAPE_LENGTH, problem.max_steps)
    chosen, zeros = [inputs[position] for position in wanted], _zeros(problem.initial())

    def record(tape: Any, walker: _Walker, span: _Span, *_: Any) -> Any:
        # A rejected step, or a finished member of a batch, writes to the one row that is not in use.
        return _with_row(tape, walker.taken % (capacity + 1), (span, walker.y[: len(problem.start)]))

    def undo_step(tape: Any, left: Array, index: Array, pull: Leaves, gradient: Leaves, by_time: Any) -> Any:
        span, state = _row(tape, (left - 1) % (capacity + 1))

        def step(y: Leaves, values: Leaves) -> tuple[Leaves, Curve]:
            taken = _step_over(rebuild(substitute(inputs, wanted, values)), span, y)
            return taken.end, taken.curve

        (_, curve), step_back = jax.vjp(step, [*state, *zeros[len(state) :]], chosen)

        def undo_report(memory: Any) -> Any:
            index, by_curve, by_time = memory
            on_curve, on_time = jax.vjp(Curve.at, curve, _row(ts, index))[1](_row(weights, index))
            by_time = None if by_time is None else _with_row(by_time, index, on_time)
            return index - 1, _add(by_curve, on_curve), by_time

        is_due = lambda m: (m[0] > 0) & ((_row(ts, m[0]) > span.t0) | (left == 1))
        index, by_curve, by_time = lax.while_loop(is_due, undo_report, (index, _zeros(curve), by_time))
        pull, gained = step_back((pull, by_curve))
        return left - 1, index, pull, _add(gradient, gained), by_time

    def undo_stretch(memory: Any) -> Any:
        failed, left, *rest = memory
        blank = _repeated((_Span(ts[0], ts[0], jnp.int32(0)), problem.start), capacity + 1)
        walker, tape = _walk(rebuild, inputs, moved, left, record, blank)
        taken = jnp.where(walker.failed, 0, walker.taken)
        is_on_tape = lambda m: m[0] > jnp.maximum(taken - capacity, 0)
        return failed | walker.failed, *lax.while_loop(
            is_on_tape, lambda m: undo_step(tape, *m), (taken, *rest)
        )

    by_time = jnp.zeros_like(ts) if where.ts in wanted else None
    unknown = jnp.int32(problem.max_steps + 1)
    memory = (jnp.asarray(False), unknown, jnp.int32(len(ts) - 1), zeros, _zeros(chosen), by_time)
    failed, _, _, pull, gradient, by_time = lax.while_loop(lambda m: m[1] > 0, undo_stretch, memory)
    direct = dict(zip(where.start, _add(pull, _row(weights, 0)), strict=False)) | {where.ts: by_time}
    taint = jnp.where(failed, jnp.nan, 1.0)
    return [(leaf + direct.get(position, 0)) * taint for position, leaf in zip(wanted, gradient, strict=True)]


def _walk(
    rebuild: Rebuild, inputs: Leaves, moved: Positions, limit: Any, visit: Callable[..., Any], memory: Any
) -> tuple[_Walker, Any]:
    """Take steps up to the end or to `limit` of them, showing every attempt to `visit`."""
    problem, where = rebuild(inputs), _positions(rebuild, inputs)
    frozen = lax.stop_gradient(inputs)
    knots, control, y0 = rebuild(frozen).knots, Control.of(problem), problem.initial()
    probed = tuple(position for position in moved if position not in (where.ts, where.breaks, where.knots))
    direction = _arbitrary_direction([frozen[position] for position in probed])

    def next_piece(t: Array, piece: Array) -> Array:
        # Equal breaks that move each need a step of their own, of no length, to carry their derivative.
        return piece + 1 if where.knots in moved else jnp.sum(knots[1:-1] <= t, dtype=jnp.int32)

    def is_active(walker: _Walker) -> Array:
        return (walker.t < knots[-1]) & (walker.taken < limit) & ~walker.failed

    def attempt(carried: tuple[_Walker, Any]) -> tuple[_Walker, Any]:
        walker, memory = carried
        knot = _row(knots, walker.piece + 1)
        span = _Span(walker.t, jnp.minimum(walker.t + walker.wish, knot), walker.piece)
        step, length, y = _step_over(problem, span, walker.y), span.t1 - span.t0, lax.stop_gradient(walker.y)
        plain, change = jax.jvp(
            lambda y, values: _step_over(rebuild(substitute(frozen, probed, values)), span, y),
            (y, [frozen[position] for position in probed]),
            (walker.probe, direction),
        )
        of_probe = control.excess(length, walker.probe, change, floors=plain.end)
        of_probe = [jnp.where(jnp.isnan(ratio), 0, ratio / _PROBE_SLACK) for ratio in of_probe]
        accepted, wish, code = control.judge(length, walker.wish, control.excess(length, y, plain) + of_probe)
        active = is_active(walker)
        accepted &= active
        piece = jnp.where(span.t1 == knot, next_piece(knot, span.piece), span.piece)
        t, piece, y, probe = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old),
            (span.t1, piece, step.end, change.end),
            (walker.t, walker.piece, walker.y, walker.probe),
        )
        exhausted = (walker.tried + 1 >= problem.max_steps) & (t < knots[-1])
        failed = walker.failed | active & ((code != 0) | exhausted)
        following = _Walker(t, piece, wish, y, probe, walker.taken + accepted, walker.tried + 1, failed)
        return following, visit(memory, walker, span, step.curve, accepted)

    seeds = dict(zip(probed, direction, strict=True))
    probe = [seeds.get(position, jnp.zeros_like(inputs[position])) for position in where.start]
    probe += _zeros(y0[len(probe) :])
    piece, none = next_piece(knots[0], jnp.sum(problem.breaks < knots[0], dtype=jnp.int32) - 1), jnp.int32(0)
    walker = _Walker(knots[0], piece, control.first_length(), y0, probe, none, none, problem.code != 0)
    # One condition for a whole batch: with one for each member, vmap would copy `memory` at every step.
    return lax.while_loop(lambda carried: unvmap_any(is_active(carried[0])), attempt, (walker, memory))


def _step_over(problem: Problem, span: _Span, y: Leaves) -> Step:
    before, after = _row(problem.knots, span.piece), _row(problem.knots, span.piece + 1)
    t0, t1 = jnp.where(span.t0 == before, before, span.t0), jnp.where(span.t1 == after, after, span.t1)
    return take_step(problem, t0, t1, y)


def _arbitrary_direction(values: Leaves) -> Leaves:
    random = np.random.default_rng(0)
    sizes = [jnp.where(jnp.isfinite(value) & (value != 0), value, 1) for value in values]
    return [size * random.uniform(0.25, 1, size.shape).astype(size.dtype) for size in sizes]


def _positions(rebuild: Rebuild, inputs: Leaves) -> Any:
    """The problem with each array replaced by its position among the inputs."""
    return rebuild(list(range(len(inputs))))


def _row(tree: Any, index: Any) -> Any:
    return jax.tree.map(
        lambda rows: lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False), tree
    )


def _with_row(tree: Any, index: Array, row: Any) -> Any:
    put = lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, index, 0, allow_negative_indices=False)
    return jax.tree.map(put, tree, row)


def _repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), tree)


def _zeros(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)


def _add(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.add, first, second)
