"""An initial value problem as a pytree, with nothing hidden in a closure."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from epijax._core.status import Status, first_failure

Leaves = list[Array]


class Problem(eqx.Module):
    """`field(t, state)` gives the slopes of the state, followed by those of the totals."""

    field: Callable[[Array, Leaves], Leaves]
    start: Leaves
    ts: Array
    breaks: Array
    knots: Array  # the start, the breaks in order and clipped to the horizon, and the end
    tolerance: Array
    step: Array | None
    code: Array  # not OK if the problem is ill-posed
    max_steps: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, field: Any, start: Leaves, ts: Array, breaks: Array, tolerance: Any, max_steps: int, step: Any
    ) -> Self:
        tolerance = jnp.asarray(tolerance, dtype=float)
        step = None if step is None else jnp.asarray(step, dtype=float)
        ordered = jnp.all(jnp.diff(ts) >= 0) & (ts[-1] > ts[0]) & jnp.isfinite(ts[-1] - ts[0])
        code = first_failure(
            (ordered, Status.INVALID_TIMES),
            ((tolerance > 0) & (step is None or step > 0), Status.INVALID_PARAMETERS),
        )
        ts = jnp.where(ordered, ts, jnp.arange(len(ts)))
        ranked = jnp.sort(breaks)
        clipped = jnp.where(ranked < ts[0], ts[0], jnp.where(ranked < ts[-1], ranked, ts[-1]))
        knots = jnp.concatenate([ts[:1], clipped, ts[-1:]])
        return cls(field, start, ts, breaks, knots, tolerance, step, code, max_steps)

    def flatten(self) -> tuple[Leaves, Callable[[Leaves], Self]]:
        """The arrays, and a function that builds the same problem from others without holding on to these."""
        arrays, rest = eqx.partition(self, eqx.is_array)
        leaves, tree = jax.tree.flatten(arrays)
        return leaves, lambda new: eqx.combine(tree.unflatten(new), rest)

    def initial(self) -> Leaves:
        """The starting state, followed by a zero for each total."""
        slopes = jax.eval_shape(lambda: self.field(self.ts[0], self.start))
        return [*self.start, *map(jnp.zeros_like, slopes[len(self.start) :])]
