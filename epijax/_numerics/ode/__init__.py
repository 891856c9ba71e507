"""Initial value problems: values on diffrax, and derivatives of every order by the same steps."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from epijax._numerics.ode import reverse, single, walking
from epijax._numerics.ode.problem import Leaves, Problem
from epijax._numerics.switches import triggers
from epijax._numerics.two_way import Positions, differentiable_both_ways

# A batch goes abreast if the problem is a few scalars. Other problems fill a CPU's vectors on their own.
_LANES, _MOST_SCALARS_ABREAST = 64, 24
# Unrolling halves the time of a small model's Jacobian, on which a fit depends, but is slower to compile.
_MOST_SCALARS_UNROLLED = 8


class Integration(eqx.Module):
    """It unpacks as `states, totals, code`."""

    states: Any
    totals: Any
    code: Array
    # The last row of `(states, totals)`. Reading this does not oblige a batch to work out the other rows.
    final: Any

    def __iter__(self) -> Iterator[Any]:
        return iter((self.states, self.totals, self.code))


def solve_ode(
    field: Callable[[Array, Any, Any], tuple[Any, Any]],
    start: Any,
    ts: Array,
    args: Any,
    *,
    breaks: Array,
    tolerance: float | Array,
    max_steps: int,
    step: float | Array | None = None,
    events: bool = False,
) -> Integration:
    """Integrate from `ts[0]` and report at `ts`, time first. A failure gives NaN and a status code.

    `field(t, state, args)` returns the derivative of the state and a pytree of integrands, whose running
    integrals come back as `totals`. It may jump at `breaks`, which come in any order and may lie anywhere.
    Where a break meets a report time, derivatives are those of moving the break later. Equal breaks
    share one derivative, which goes to one of them. With `events`, first derivatives also follow the jumps
    that comparisons in the field trigger at other times.

    `tolerance` is the relative error aimed at in every component over the whole horizon. With `step`, steps
    have that length and end early only at a break; if they miss the tolerance, the code says so.
    """
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), start)
    leaves, state_tree = jax.tree.flatten(start)

    def slopes(t: Array, state: Leaves) -> tuple[Any, Any]:
        change, integrands = field(t, jax.tree.unflatten(state_tree, state), args)
        change = jax.tree.map(lambda leaf, slope: jnp.broadcast_to(slope, leaf.shape), start, change)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), (change, integrands))

    ts = jnp.asarray(ts, dtype=float)
    traced, shapes = jax.make_jaxpr(slopes, return_shape=True)(ts[0], leaves)
    find_gaps = jax.make_jaxpr(functools.partial(triggers, slopes, kinks=False, timed=True))
    gaps = find_gaps(ts[0], leaves) if events else None
    problem = Problem.of(traced, gaps, leaves, ts, breaks, tolerance, max_steps, step)
    inputs, problem_tree = jax.tree.flatten(problem)
    final_types, tree = jax.tree.flatten(shapes)
    row_types = [jax.ShapeDtypeStruct((len(ts), *leaf.shape), leaf.dtype) for leaf in final_types]
    scalars = math.inf if any(leaf.shape for leaf in final_types) else len(final_types)
    *outputs, code = differentiable_both_ways(
        _Loop(functools.partial(jax.tree.unflatten, problem_tree), scalars),
        inputs,
        [*row_types, *final_types, problem.tolerance],
        source=(problem.jaxpr, max_steps),
    )
    outputs = _spoiled(outputs, code)
    rows, final = (
        jax.tree.unflatten(tree, part) for part in (outputs[: len(row_types)], outputs[len(row_types) :])
    )
    return Integration(rows[0], rows[1], code.astype(jnp.int32), final)


def _spoiled(outputs: Leaves, code: Array) -> Leaves:
    return [leaf * jnp.where(code == 0, 1.0, jnp.nan) for leaf in outputs]


@dataclasses.dataclass(frozen=True, eq=False)
class _Loop:
    """Its outputs are each component's rows, then each one's last row, then the code as a float."""

    rebuild: Callable[[list[Any]], Problem]
    scalars: float  # how many components there are, or infinity if any is an array

    @property
    def lanes(self) -> int:
        return _LANES if self.scalars <= _MOST_SCALARS_ABREAST else 1

    def forward(self, inputs: Leaves, moved: Positions, order: int, abreast: bool) -> Leaves:
        unrolled = abreast or (order == 1 and self.scalars <= _MOST_SCALARS_UNROLLED)
        rebuild = functools.partial(self._rebuild, packed=not unrolled, differentiated=bool(moved))
        if unrolled:
            rows, final, code = walking.by_windows(rebuild, inputs, moved, abreast)
        else:
            rows, code = walking.by_rows(rebuild, inputs, moved) if moved else single.solve(rebuild(inputs))
            rows = rebuild(inputs).unpack(rows)
            final = [leaf[-1] for leaf in rows]
        # The steps of a derivative can fail where those of the solution do not.
        return [*(_spoiled([*rows, *final], code) if moved else [*rows, *final]), code.astype(float)]

    def pullback(self, inputs: Leaves, moved: Positions, cotangents: Leaves, wanted: Positions) -> Leaves:
        rebuild = functools.partial(self._rebuild, packed=True, differentiated=True)
        count = len(cotangents) // 2
        pairs = zip(cotangents[:count], cotangents[count:-1], strict=True)
        weights = rebuild(inputs).pack(
            [jnp.concatenate([rows[:-1], rows[-1:] + last]) for rows, last in pairs]
        )
        return reverse.pullback(rebuild, inputs, moved, weights, wanted)

    def _rebuild(self, inputs: list[Any], *, packed: bool, differentiated: bool) -> Problem:
        """Derivatives need steps that adapt, and only they need the gaps."""
        unwanted: dict[str, Any] = {"step": None} if differentiated else {"gap_jaxpr": None}
        return dataclasses.replace(self.rebuild(inputs), packed=packed, **unwanted)
