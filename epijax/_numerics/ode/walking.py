"""Stepping through a problem in a plain loop, for derivatives and for batches that go abreast.

Derivatives are those of the steps, whose ends stay put unless they lie on a break. But steps that suit a
solution need not suit its derivatives: with no infection, or in a steady state, any step is exact. So they
must also be accurate for a probe, the derivative along one arbitrary direction in the inputs being moved.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax

from epijax._core.status import Status, first_failure
from epijax._numerics.loops import repeat_while
from epijax._numerics.ode.events import past_events
from epijax._numerics.ode.problem import Leaves, Problem
from epijax._numerics.ode.steps import Control, Curve, Pace, Step, computed_once, take_step
from epijax._numerics.trees import row, select, substitute, with_row
from epijax._numerics.two_way import Positions

Rebuild = Callable[[list[Any]], Problem]

_WIDEST_WINDOW = 8
_PROBE_SLACK = 1.5  # the probe is a safeguard: it should not shorten steps that suit the solution


class Span(NamedTuple):
    """Where a step lies: between `knots[piece]` and the next knot."""

    t0: Array
    t1: Array
    piece: Array


class Walker(NamedTuple):
    t: Array
    piece: Array
    y: Leaves
    probe: Leaves
    pace: Pace
    taken: Array
    tried: Array


class Course:
    """A problem to be walked through, with the inputs at `moved` under differentiation."""

    def __init__(self, rebuild: Rebuild, inputs: Leaves, moved: Positions) -> None:
        self.problem, self.rebuild, self.frozen = rebuild(inputs), rebuild, lax.stop_gradient(inputs)
        self.knots, self.control = rebuild(self.frozen).knots, Control.of(self.problem)
        where: Any = rebuild(list(range(len(inputs))))
        self.knots_move = where.knots in moved
        self.probed = tuple(position for position in moved if position in (*where.constants, *where.start))

    def start(self) -> Walker:
        probe = self._probe(lambda problem, _: problem.initial(), [])[1] if self.probed else []
        piece = self._next_piece(
            self.knots[0], jnp.sum(self.problem.breaks < self.knots[0], dtype=jnp.int32) - 1
        )
        none = jnp.int32(0)
        return Walker(
            self.knots[0], piece, self.problem.initial(), probe, self.control.first_pace(), none, none
        )

    def walk(
        self, walker: Walker, visit: Callable[..., Any], memory: Any, *, until: Any = None, steps: Any = None
    ) -> tuple[Walker, Any]:
        """Go to the end, or take `steps` in all, or stop once the time `until` is reached.

        `visit(memory, walker, span, curve, accepted)` sees every attempt.
        """

        def is_active(walker: Walker) -> Array:
            has_steps = (walker.tried < self.problem.max_steps) & (steps is None or walker.taken < steps)
            is_sound = (self.problem.code == 0) & self.control.can_go_on(walker.pace)
            return (walker.t < (self.knots[-1] if until is None else until)) & has_steps & is_sound

        # JAX transforms a loop's body many times over, but a compiled part of it only once.
        errors, judge, visit = jax.jit(self._errors), jax.jit(self.control.judge), jax.jit(visit)

        def attempt(carried: tuple[Array, Walker, Any]) -> tuple[Array, Walker, Any]:
            active, walker, memory = carried
            knot = row(self.knots, walker.piece + 1) if self.problem.breaks.size else self.knots[1]
            span = Span(walker.t, jnp.minimum(walker.t + walker.pace.wish, knot), walker.piece)
            step = step_over(self.problem, span, walker.y)
            probe, excesses = errors(*lax.stop_gradient((span, walker, step)))
            accepted, pace = judge(span.t1 - span.t0, walker.pace, excesses)
            memory = visit(memory, walker, span, step.curve, accepted & active)
            piece = jnp.where(span.t1 == knot, self._next_piece(knot, span.piece), span.piece)
            t, piece, y, probe = select(active & accepted, (span.t1, piece, step.end, probe), walker[:4])
            pace = select(active, pace, walker.pace)
            walker = Walker(
                t, piece, y, probe, pace, walker.taken + (active & accepted), walker.tried + active
            )
            return active & is_active(walker), walker, memory

        # One condition for a whole batch: with one for each member, vmap would copy `memory` at every step.
        return repeat_while(
            lambda carried: unvmap_any(carried[0]), attempt, (is_active(walker), walker, memory)
        )[1:]

    def code(self, walker: Walker) -> Array:
        return first_failure(
            (self.problem.code == 0, self.problem.code),
            (walker.pace.code == 0, walker.pace.code),
            ((walker.t == self.knots[-1]) | (walker.tried < self.problem.max_steps), Status.TOO_MANY_STEPS),
        )

    def _next_piece(self, t: Array, piece: Array) -> Array:
        # Equal breaks that move each need a step of their own, of no length, to carry their derivative.
        return piece + 1 if self.knots_move else jnp.sum(self.knots[1:-1] <= t, dtype=jnp.int32)

    def _errors(self, span: Span, walker: Walker, step: Step) -> tuple[Leaves, Leaves]:
        """The probe after the step, and the excess errors of the solution and the probe."""
        length, y = span.t1 - span.t0, walker.y
        if not self.probed:
            return [], self.control.excess(length, y, step)
        step, change = self._probe(lambda problem, y: step_over(problem, span, y), y, walker.probe)
        of_probe = self.control.excess(length, walker.probe, change, floors=step.end)
        of_probe = [jnp.where(jnp.isnan(ratio), 0, ratio / _PROBE_SLACK) for ratio in of_probe]
        return change.end, self.control.excess(length, y, step) + of_probe

    def _probe(
        self, function: Callable[[Problem, Leaves], Any], y: Leaves, change: Leaves | None = None
    ) -> Any:
        random, values = np.random.default_rng(0), [self.frozen[position] for position in self.probed]
        sizes = [jnp.where(jnp.isfinite(value) & (value != 0), value, 1) for value in values]
        direction = [size * random.uniform(0.25, 1, size.shape).astype(size.dtype) for size in sizes]
        moving = lambda values, y: function(self.rebuild(substitute(self.frozen, self.probed, values)), y)
        return jax.jvp(moving, (values, y), (direction, change or []))


def by_rows(rebuild: Rebuild, inputs: Leaves, moved: Positions) -> tuple[Leaves, Array]:
    """The solution's rows and its code. The rows that a step has passed are written one by one."""
    course = Course(rebuild, inputs, moved)
    ts, spare = course.problem.ts, len(course.problem.ts)

    def report(memory: Any, walker: Walker, span: Span, curve: Curve, accepted: Array) -> Any:
        def is_due(index: Array) -> Array:
            return accepted & (index < len(ts)) & (row(ts, index) <= span.t1)

        def write(memory: Any) -> Any:
            index, due, rows = memory
            rows = with_row(rows, jnp.where(due, index, spare), curve.at(row(ts, index)))
            return index + due, is_due(index + due), rows

        index, rows = memory
        index, _, rows = lax.while_loop(lambda m: unvmap_any(m[1]), write, (index, is_due(index), rows))
        return index, rows

    walker = course.start()
    walker, (_, rows) = course.walk(walker, report, (jnp.int32(1), repeated(walker.y, spare + 1)))
    return [leaf[:spare] for leaf in rows], course.code(walker)


def by_windows(
    rebuild: Rebuild, inputs: Leaves, moved: Positions, abreast: bool
) -> tuple[Leaves, Leaves, Array]:
    """The rows of a solution of scalars, its last row and its code.

    Writing each member's own next row would be a scatter, which costs more than the steps. Instead all
    members cross a window of report times together, and each step fills in whichever of them it covers.
    XLA then also drops the rows that nobody reads.
    """
    course = Course(rebuild, inputs, moved)
    ts, start = course.problem.ts, course.start()
    width = min(_WIDEST_WINDOW, len(ts))
    padded = jnp.pad(ts, (0, -len(ts) % width), mode="edge")

    def cross(carried: tuple[Walker, Curve, Leaves], first: Any) -> tuple[Any, None]:
        (walker, curve, rows), times = carried, lax.dynamic_slice_in_dim(padded, first, width)
        # Members abreast fill the vectors, so each time has its own. Otherwise the times fill them.
        parts = list(times) if abreast else [times]

        def fill(memory: Any, _: Walker, span: Span, attempt: Curve, accepted: Array) -> Any:
            curve = jax.tree.map(computed_once, select(accepted, attempt, memory[0]))
            # Later times get a wrong value from this step, and the right one from a later step.
            pairs = zip(parts, memory[1], strict=True)
            return curve, [_covered(curve, part, part > curve.t0, earlier) for part, earlier in pairs]

        # The last window's curve stays out of this loop: XLA cannot drop what goes round two nested loops.
        blank = (still, [start.y if abreast else repeated(start.y, width)] * len(parts))
        later, (latest, filled) = course.walk(walker, fill, blank, until=lax.stop_gradient(times[-1]))
        window = [
            _covered(curve, part, part <= walker.t, new) for part, new in zip(parts, filled, strict=True)
        ]
        window = [jnp.hstack(pieces) for pieces in zip(*window, strict=True)]
        rows = [lax.dynamic_update_slice_in_dim(*pair, first, 0) for pair in zip(rows, window, strict=True)]
        return (later, select(later.taken > walker.taken, latest, curve), rows), None

    still = Curve(start.t, start.t, [[y, *[jnp.zeros_like(y)] * 4] for y in start.y])
    firsts = np.arange(0, len(padded), width, dtype=np.uint32)
    (walker, _, rows), _ = lax.scan(cross, (start, still, repeated(start.y, len(padded))), firsts)
    return [leaf[: len(ts)] for leaf in rows], walker.y, course.code(walker)


@jax.jit
def _covered(curve: Curve, times: Array, where: Array, otherwise: Leaves) -> Leaves:
    return select(where, curve.at(times), otherwise)


@jax.jit
def step_over(problem: Problem, span: Span, y: Leaves) -> Step:
    """The step, with each of its ends tied to the knot that it lies on, if any."""
    before, after = row(problem.knots, span.piece), row(problem.knots, span.piece + 1)
    step = take_step(problem, _tied(span.t0, before), _tied(span.t1, after), y)
    if problem.gap_jaxpr is None:
        return step
    return step._replace(end=past_events(problem, span.t0, span.t1, y, step.end))


@jax.custom_jvp
def _tied(t: Array, knot: Array) -> Array:
    return t


@_tied.defjvp
def _tied_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _tied(*primals), jnp.where(primals[0] == primals[1], tangents[1], 0.0)


def repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), tree)
