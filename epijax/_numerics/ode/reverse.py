"""Reverse mode: keep a tape of the latest steps, and walk back along it.

A solve too long for the tape is run again for each earlier stretch, so neither time nor memory depends on
`max_steps`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from epijax._numerics.loops import repeat_while
from epijax._numerics.ode.problem import Leaves
from epijax._numerics.ode.steps import Curve
from epijax._numerics.ode.walking import Course, Rebuild, Span, Walker, repeated, step_over
from epijax._numerics.trees import row, substitute, with_row
from epijax._numerics.two_way import Positions

_TAPE_LENGTH = 1024


class _Retreat(NamedTuple):
    steps_left: Array
    latest_row: Array
    by_solution: Leaves
    by_inputs: Leaves
    by_times: Array | None


def pullback(
    rebuild: Rebuild, inputs: Leaves, moved: Positions, weights: Leaves, wanted: Positions
) -> Leaves:
    """The gradient, in the inputs at `wanted`, of the product of the solution's rows with `weights`."""
    course, chosen = Course(rebuild, inputs, moved), [inputs[position] for position in wanted]
    problem_at = lambda values: rebuild(substitute(inputs, wanted, values))
    start, ts, max_steps = course.start(), course.problem.ts, course.problem.max_steps
    # A rejected step, or a finished member of a batch, writes to the one row that is not in use.
    rows, count = min(_TAPE_LENGTH, max_steps) + 1, course.problem.state_count

    def record(tape: Any, walker: Walker, span: Span, *_: Any) -> Any:
        return with_row(tape, walker.taken % rows, (span, walker.y[:count]))

    def undo_step(tape: Any, now: _Retreat) -> _Retreat:
        span, state = row(tape, (now.steps_left - 1) % rows)

        def step(y: Leaves, values: Leaves) -> tuple[Leaves, Curve]:
            taken = step_over(problem_at(values), span, y)
            return taken.end, taken.curve

        (_, curve), step_back = jax.vjp(step, [*state, *_zeros(start.y[count:])], chosen)

        def undo_report(carried: Any) -> Any:
            index, by_curve, by_times = carried
            on_curve, on_time = jax.vjp(Curve.at, curve, row(ts, index))[1](row(weights, index))
            by_times = None if by_times is None else with_row(by_times, index, on_time)
            return index - 1, _add(by_curve, on_curve), by_times

        is_due = lambda carried: (carried[0] > 0) & ((row(ts, carried[0]) > span.t0) | (now.steps_left == 1))
        index, by_curve, by_times = lax.while_loop(
            is_due, undo_report, (now.latest_row, _zeros(curve), now.by_times)
        )
        by_solution, by_inputs = step_back((now.by_solution, by_curve))
        return _Retreat(now.steps_left - 1, index, by_solution, _add(now.by_inputs, by_inputs), by_times)

    def undo_stretch(carried: tuple[Array, _Retreat]) -> tuple[Array, _Retreat]:
        failed, now = carried
        blank = repeated((Span(start.t, start.t, start.piece), start.y[:count]), rows)
        walker, tape = course.walk(start, record, blank, steps=now.steps_left)
        failed |= course.code(walker) != 0
        taken = jnp.where(failed, 0, walker.taken)
        is_on_tape = lambda now: now.steps_left > jnp.maximum(taken - rows + 1, 0)
        return failed, lax.while_loop(
            is_on_tape, lambda now: undo_step(tape, now), now._replace(steps_left=taken)
        )

    where: Any = rebuild(list(range(len(inputs))))
    by_times = jnp.zeros_like(ts) if where.ts in wanted else None
    now = _Retreat(
        jnp.int32(max_steps + 1), jnp.int32(len(ts) - 1), _zeros(start.y), _zeros(chosen), by_times
    )
    failed, now = repeat_while(
        lambda carried: carried[1].steps_left > 0, undo_stretch, (jnp.asarray(False), now)
    )

    start_back = jax.vjp(lambda values: (problem_at(values).initial(), problem_at(values).ts), chosen)[1]
    by_times = jnp.zeros_like(ts) if now.by_times is None else now.by_times
    (direct,) = start_back((_add(now.by_solution, row(weights, 0)), by_times))
    return [leaf * jnp.where(failed, jnp.nan, 1.0) for leaf in _add(now.by_inputs, direct)]


def _zeros(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)


def _add(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.add, first, second)
