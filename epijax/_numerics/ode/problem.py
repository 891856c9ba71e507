"""An initial value problem as a pytree, with nothing hidden in a closure."""

import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from epijax._core.status import Status, first_failure

Leaves = list[Array]


class Problem(eqx.Module):
    """`jaxpr` maps `constants`, the time and the state to the slopes of the state and then of the totals.

    `gap_jaxpr`, if any, likewise gives values that change sign where the slopes may jump between `breaks`.
    The integrators work on a list of arrays: the components as they are or, if `packed`, one vector of the
    state and one of the totals, which compiles much faster.
    """

    constants: list[Any]
    gap_constants: list[Any]
    start: Leaves
    ts: Array
    breaks: Array
    knots: Array  # the start, the breaks in order and clipped to the horizon, and the end
    tolerance: Array
    step: Array | None
    code: Array  # not OK if the problem is ill-posed
    jaxpr: Any = eqx.field(static=True)
    gap_jaxpr: Any = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    packed: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(
        cls,
        field: Any,
        gaps: Any,
        start: Leaves,
        ts: Array,
        breaks: Any,
        tolerance: Any,
        max_steps: int,
        step: Any,
    ) -> Self:
        breaks, tolerance = jnp.ravel(jnp.asarray(breaks, dtype=float)), jnp.asarray(tolerance, dtype=float)
        step = None if step is None else jnp.asarray(step, dtype=float)
        ordered = jnp.all(jnp.diff(ts) >= 0) & (ts[-1] > ts[0]) & jnp.isfinite(ts[-1] - ts[0])
        code = first_failure(
            (ordered, Status.INVALID_TIMES),
            ((tolerance > 0) & (step is None or step > 0), Status.INVALID_PARAMETERS),
        )
        ts, ranked = jnp.where(ordered, ts, jnp.arange(len(ts))), jnp.sort(breaks)
        clipped = jnp.where(ranked < ts[0], ts[0], jnp.where(ranked < ts[-1], ranked, ts[-1]))
        knots = jnp.concatenate([ts[:1], clipped, ts[-1:]])
        constants, jaxpr = _opened(field)
        gap_constants, gap_jaxpr = ([], None) if gaps is None or not gaps.out_avals[0].size else _opened(gaps)
        times = ts, breaks, knots
        return cls(
            constants, gap_constants, start, *times, tolerance, step, code, jaxpr, gap_jaxpr, max_steps
        )

    @property
    def state_count(self) -> int:
        """How many of the working arrays are state."""
        return 1 if self.packed else len(self.start)

    def initial(self) -> Leaves:
        return self._working([*self.start, *map(jnp.zeros, self._shapes()[len(self.start) :])])

    def slopes(self, t: Array, state: Leaves) -> Leaves:
        return self._working(_call(self.jaxpr, self.constants, t, self._components(state)))

    def gaps(self, t: Array, state: Leaves, constants: list[Any] | None = None) -> Array:
        constants = self.gap_constants if constants is None else constants
        return _call(self.gap_jaxpr, constants, t, self._components(state))[0]

    def pack(self, rows: Leaves) -> Leaves:
        return jax.vmap(self._working)(rows)

    def unpack(self, rows: Leaves) -> Leaves:
        shapes, count = self._shapes(), len(self.start)
        return _cut(rows[0], shapes[:count]) + _cut(rows[1], shapes[count:])

    def _components(self, state: Leaves) -> Leaves:
        return _cut(state[0], self._shapes()[: len(self.start)]) if self.packed else state

    def _shapes(self) -> list[tuple[int, ...]]:
        return [slope.aval.shape for slope in self.jaxpr.outvars]

    def _working(self, components: Leaves) -> Leaves:
        if not self.packed:
            return components
        parts = components[: len(self.start)], components[len(self.start) :]
        return [jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, part)]) for part in parts]


def _opened(traced: Any) -> tuple[list[Any], Any]:
    """What a program closes over, and the program with those as its first inputs."""
    jaxpr = traced.jaxpr
    return list(traced.consts), jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


# Compiled, so that the stages of a step share each transformation of the field.
_call = jax.jit(
    lambda jaxpr, constants, t, state: jax.core.eval_jaxpr(jaxpr, [], *constants, t, *state), static_argnums=0
)


def _cut(packed: Array, shapes: Sequence[tuple[int, ...]]) -> Leaves:
    pieces = jax.lax.split(packed, [math.prod(shape) for shape in shapes], packed.ndim - 1) if shapes else []
    return [piece.reshape(packed.shape[:-1] + shape) for piece, shape in zip(pieces, shapes, strict=True)]
