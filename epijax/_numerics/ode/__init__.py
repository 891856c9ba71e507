"""Initial value problems: values on diffrax, and derivatives of every order by the same steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from epijax._numerics.ode import derivatives
from epijax._numerics.ode.problem import Leaves, Problem
from epijax._numerics.ode.values import traced_solve
from epijax._numerics.two_way import differentiable_both_ways


class Integration(NamedTuple):
    states: Any
    totals: Any
    code: Array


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
) -> Integration:
    """Integrate from `ts[0]` and report at `ts`, time first. A failure gives NaN and a status code.

    `field(t, state, args)` returns the derivative of the state and a pytree of integrands, whose running
    integrals come back as `totals`. It may jump at `breaks`, which come in any order and may lie anywhere.
    Where a break meets a report time, derivatives are those of moving the break later. Equal breaks
    share one derivative, which goes to one of them.

    `tolerance` is the relative error aimed at in every component over the whole horizon. With `step`, steps
    have that length and end early only at a break; if they miss the tolerance, the code says so.
    """
    ts, breaks = jnp.asarray(ts, dtype=float), jnp.ravel(jnp.asarray(breaks, dtype=float))
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), start)
    flat, as_state = ravel_pytree(start)
    as_totals = []

    def slopes(t: Array, state: Leaves) -> Leaves:
        change, integrands = field(t, as_state(state[0]), args)
        change = jax.tree.map(lambda leaf, slope: jnp.broadcast_to(slope, leaf.shape), start, change)
        integrands, unravel = ravel_pytree(
            jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), integrands)
        )
        as_totals.append(unravel)
        return [ravel_pytree(change)[0].astype(float), integrands.astype(float)]

    closed = eqx.filter_closure_convert(slopes, ts[0], [flat])
    problem = Problem.of(closed, [flat], ts, breaks, tolerance, max_steps, step)
    inputs, rebuild = problem.flatten()
    outputs, code = differentiable_both_ways(
        traced_solve(inputs, rebuild),
        lambda *given: derivatives.forward(rebuild, *given),
        lambda *given: derivatives.pullback(rebuild, *given),
        inputs,
    )
    return Integration(jax.vmap(as_state)(outputs[0]), jax.vmap(as_totals[0])(outputs[1]), code)
