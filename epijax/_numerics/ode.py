"""Initial value problems, on diffrax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from epijax._core.status import Status, first_failure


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
    tolerance: float,
    max_steps: int,
) -> Integration:
    """Integrate from `ts[0]` and report at `ts`, time first.

    `field(t, state, args)` returns the derivative of the state and a pytree of integrands, whose running
    integrals come back as `totals`. It may jump at `breaks`, which come in any order and may lie anywhere.
    """
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(field, ts[0], start, args)[1])
    controller = diffrax.PIDController(rtol=tolerance / 100, atol=1e-30)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: field(t, y[0], args)),
        diffrax.Tsit5(),
        ts[0],
        ts[-1],
        (ts[-1] - ts[0]) * 1e-4,
        (start, zeros),
        args,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.ClipStepSizeController(controller, jump_ts=jnp.sort(breaks))
        if breaks.size
        else controller,
        adjoint=diffrax.DirectAdjoint(),
        max_steps=min(max_steps, 4096),
        throw=False,
    )
    code = first_failure((solution.result == diffrax.RESULTS.successful, Status.TOO_MANY_STEPS))
    return Integration(*solution.ys, code)
