"""The times at which a step must end: the breaks of a function of time, and the limits of its survey.

A break (breakpoint) is a zero of a gap (switching function) that depends on time alone, such as `t % 7 - 5`
for the test `t % 7 >= 5`. Most gaps are affine from one break to the next, as that one is, and those of a
table or of `interp`. One Newton step then gives the next break exactly, however near it is. A curved gap, as
in `sin(t) > 0.5`, is bisected. Each stop costs about one evaluation of the gaps.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from epijax._numerics.control_flow.trees import with_row
from epijax._numerics.differentiation.implicit import Push, implicit, undefined_derivatives
from epijax._numerics.roots.jumps import bisect, move_alike
from epijax._numerics.timeline.survey import Sample, StepLimits, survey
from epijax._programs.program import Program
from epijax._programs.time_structure import TimeStructure

# As a share of the largest time: above the rounding error of a break, and below the nudge of a date.
_RESOLUTION = 2.2e-13
_FARTHEST = 100  # in resolutions: how far from its true place rounding may leave a break


def resolution(first: Array, last: Array) -> Array:
    """Times closer than this count as one."""
    share = max(_RESOLUTION, 32 * jnp.finfo(jnp.result_type(first)).eps)
    return share * lax.stop_gradient(jnp.maximum(abs(first), abs(last)))


class Stops(NamedTuple):
    """In order, padded with infinity. Those that are not breaks only limit the length of a step."""

    times: Float[Array, " stops"]
    is_break: Bool[Array, " stops"]
    complete: Bool[Array, ""]


class _Gaps(NamedTuple):
    affine: Float[Array, " affine"]
    curved: Float[Array, " curved"]
    levels: Float[Array, " levels"]


class _Breaks(NamedTuple):
    gaps: Program | None
    dates: Array
    resolution: Array


class Timeline(eqx.Module):
    """`dates` are further breaks, given outright. They come in any order and may lie anywhere."""

    first: Float[Array, ""]
    last: Float[Array, ""]
    dates: Float[Array, " dates"]
    max_step: Array | None = None
    gaps: Program | None = None
    limits: StepLimits | None = None
    # For each affine gap and then each curved one.
    is_kink: bytes = eqx.field(static=True, default=b"")
    switches_once: bool = eqx.field(static=True, default=True)
    is_exact: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(
        cls,
        structure: TimeStructure,
        parameters: PyTree,
        state: PyTree,
        span: tuple[Array, Array],
        dates: Array,
        max_step: Array | None,
    ) -> Self:
        """`state` stands in for the true one where a narrow feature depends on both it and the time."""
        first, last = lax.stop_gradient(span)
        is_kink: list[np.ndarray] = []

        def find_gaps(t: Array) -> _Gaps:
            affine, affine_kinks = structure.gaps(structure.affine, parameters, t, state, linear=True)
            curved, curved_kinks = structure.gaps(structure.curved, parameters, t, state)
            is_kink[:] = affine_kinks, curved_kinks
            return _Gaps(affine, curved, structure.levels(parameters, t, state))

        def sample(t: Array) -> Sample:
            fixed, there = jax.tree.map(_without_derivative, (parameters, state))
            return Sample(
                *structure.signals(fixed, t, there), structure.gaps(structure.curved, fixed, t, there)[0]
            )

        has_gaps = structure.affine or structure.curved or structure.exponents
        gaps = Program.trace(find_gaps, first) if has_gaps else None
        needs_survey = structure.curved or structure.narrow
        limits = survey(sample, first, last, vectorised=not structure.calls_back) if needs_survey else None
        kinks = b"".join(flags.tobytes() for flags in is_kink)
        return cls(
            first,
            last,
            dates,
            max_step,
            gaps,
            limits,
            kinks,
            structure.switches_once,
            not structure.rounds_time,
        )

    @property
    def resolution(self) -> Array:
        return resolution(self.first, self.last)

    @property
    def has_breaks(self) -> bool:
        return self.gaps is not None or self.dates.size > 0

    def next_stop(self, t: Array, proposal: Array) -> tuple[Array, Array]:
        """Where a step from `t` that would end at `proposal` must end, and whether that is a break.

        It has no derivatives: see `tied`.
        """
        end, is_break = jnp.minimum(proposal, self.last), jnp.asarray(False)
        if self.max_step is not None:
            end = jnp.minimum(end, t + self.max_step)
        if self.limits is not None:
            end = jnp.minimum(end, self.limits.latest_end(t))
        if self.has_breaks:
            end, is_break = self._next_break(t + self.resolution, end)
        is_last = end > self.last - 2 * self.resolution
        return jnp.where(is_last, self.last, end), is_break & ~is_last

    def tied(self, t: Array) -> Array:
        """`t`, with the derivatives of the break that it lies on, if any.

        They are NaN if breaks that lie on `t` move differently, or cannot be placed exactly.
        """
        if not (self.is_kink or self.dates.size):
            return t
        if not self.is_exact:
            return t + undefined_derivatives(self.gaps)
        attach = implicit(functools.partial(_delay, self.is_kink))
        return attach(lax.stop_gradient(t), _Breaks(self.gaps, self.dates, self.resolution))

    def stops(self, room: int) -> Stops:
        """All stops strictly inside the horizon, if there are at most `room`. They have no derivatives."""
        if self.switches_once and self.max_step is None:
            room = self.dates.size + (sum(shape[0] for shape in self.gaps.shapes) if self.gaps else 0)
        times, is_break = jnp.full(room + 1, jnp.inf), jnp.zeros(room + 1, dtype=bool)
        if not room:
            return Stops(times[:0], is_break[:0], jnp.asarray(True))
        fixed = lax.stop_gradient(self)

        def add(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            count, t, times, is_break = carry
            t, found = fixed.next_stop(t, fixed.last)
            inside = jnp.where(t < fixed.last, t, jnp.inf)
            return count + 1, t, with_row(times, count, inside), with_row(is_break, count, found)

        going = lambda carry: (carry[1] < fixed.last) & (carry[0] <= room)
        _, t, times, is_break = lax.while_loop(going, add, (jnp.int32(0), fixed.first, times, is_break))
        return Stops(times[:room], is_break[:room], ~(t < fixed.last))

    def _next_break(self, start: Array, end: Array) -> tuple[Array, Array]:
        """The first break after `start` if it comes by `end`, or else `end`; and whether it is a break."""
        earliest = lambda times: jnp.min(jnp.where(times > start, times, jnp.inf), initial=jnp.inf)
        date, gaps_at = earliest(self.dates), self.gaps
        if gaps_at is not None:
            gaps, slopes = jax.jvp(gaps_at, (start,), (jnp.ones_like(start),))
            date = jnp.minimum(date, earliest(start - gaps.affine / slopes.affine))
            end = jnp.minimum(end, earliest(start - gaps.levels / slopes.levels))
        is_break = date <= end + 2 * self.resolution
        end = jnp.where(is_break, date, end)
        if gaps_at is None or not gaps.curved.size:
            return end, is_break
        has_crossed = lambda t: jnp.any((gaps_at(t).curved > 0) != (gaps.curved > 0))
        just_before = jnp.maximum(end - self.resolution, start)
        crosses = has_crossed(just_before)
        crossing = bisect(has_crossed, start, just_before, wanted=crosses)
        return jnp.where(crosses, crossing, end), is_break | crosses


def _delay(is_kink: bytes, t: Array, inputs: _Breaks, push: Push) -> Array:
    """How far the break at `t` moves: the implicit function theorem on each gap that reaches zero there."""
    margin = inputs.resolution

    def gaps_at(t: Array, inputs: _Breaks) -> Array:
        found = () if inputs.gaps is None else inputs.gaps(t)[:2]
        return jnp.concatenate([*found, t - inputs.dates])

    due, slopes = _due(lambda t: gaps_at(t, inputs), t, margin)
    jumps = due & ~np.append(np.frombuffer(is_kink, dtype=bool), np.zeros(inputs.dates.size, dtype=bool))
    # The motion of a kink shows only in second derivatives, so a jump on the same date comes first.
    causes = jnp.where(jnp.any(jumps), jumps, due)
    rates = -1 / jnp.where(due, slopes, 1.0)

    # Take the mean of their moves. It has no derivative unless they all move alike.
    moves = lax.stop_gradient(rates * push(lambda inputs: gaps_at(t - margin, inputs), arbitrary=True))
    weights = jnp.where(causes, jnp.where(move_alike(moves, jumps), 1.0, jnp.nan) * rates, 0.0)
    weights += undefined_derivatives(weights, ~move_alike(moves, due)) * causes
    changes = jnp.where(causes, push(lambda inputs: gaps_at(t - margin, inputs)), 0.0)
    return jnp.sum(weights * changes) / jnp.maximum(jnp.sum(causes), 1)


def _due(gaps_at: Callable[[Array], Array], t: Array, margin: Array) -> tuple[Array, Array]:
    """Which gaps reach zero at `t`, as seen from a `margin` before it; and the slopes of all of them."""
    gaps, slopes = jax.jvp(gaps_at, (t - margin,), (jnp.ones_like(t),))
    wait = lax.stop_gradient(-gaps / slopes)
    due = (wait > 0) & (wait <= 2 * margin)
    # A clock with a large offset, as in `(t + 737_500) % 7`, places its breaks less exactly.
    distance = jnp.where(jnp.isnan(wait), jnp.inf, abs(wait - margin))
    nearest = (jnp.arange(len(wait)) == jnp.argmin(distance)) & (distance < _FARTHEST * margin)
    return jnp.where(jnp.any(due), due, nearest), slopes


def _without_derivative(leaf: object) -> object:
    return lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf
