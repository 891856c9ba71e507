"""Finding where a user's function jumps or bends, by reading the comparisons that it makes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from epijax._numerics.roots import bracketed_root, implicit_scalar

_SCAN = np.linspace(0, 1, 98)  # 97 cells, a prime, so that round numbers fall inside one


def _whole_numbers(x: Array) -> Array:
    return jnp.sin(jnp.pi * x)


_SWITCHES: dict[str, Callable[..., Array]] = {
    "lt": jnp.subtract,
    "le": jnp.subtract,
    "gt": jnp.subtract,
    "ge": jnp.subtract,
    "min": jnp.subtract,
    "max": jnp.subtract,
    "abs": jnp.positive,
    "sign": jnp.positive,
    "floor": _whole_numbers,
    "ceil": _whole_numbers,
    "round": lambda x: _whole_numbers(x + 0.5),
}


def switches(f: Callable[..., Any], *args: Array) -> Array:
    """Values that change sign wherever `f` may jump or bend: for `x > 2 * y`, the value `x - 2 * y`.

    Comparisons inside a `lax.while_loop` or a `lax.cond` branch are not seen.
    """
    with jax.disable_jit():
        program = jax.make_jaxpr(lambda *args: f(*args))(*args)
    steps = [
        step
        for step in program.jaxpr.eqns
        if _kind(step) in _SWITCHES and jnp.issubdtype(step.invars[0].aval.dtype, jnp.floating)
    ]
    exposed = program.jaxpr.replace(outvars=[operand for step in steps for operand in step.invars])
    operands = iter(core.jaxpr_as_fun(core.ClosedJaxpr(exposed, program.consts))(*args))
    found = [_SWITCHES[_kind(step)](*(next(operands) for _ in step.invars)) for step in steps]
    return jnp.concatenate([jnp.ones(1), *map(jnp.ravel, found)])


def sign_changes(values: Callable[[Array], Array], most: int) -> Array:
    """The first `most` points of [0, 1] where one of `values` crosses zero, padded with 1. Differentiable.

    Two crossings of one value less than 0.01 apart may be missed.
    """
    scan = jnp.asarray(_SCAN)
    positive = jax.vmap(values)(scan) > 0
    cells, columns = jnp.nonzero(positive[1:] != positive[:-1], size=most, fill_value=-1)

    def locate(cell: Array, column: Array) -> Array:
        value = lambda t: values(t)[column]
        low, high = scan[cell], scan[cell + 1]
        root = bracketed_root(lambda t: lax.stop_gradient(value(t)), low, jnp.maximum(low, high)).value
        root = lax.stop_gradient(root)
        residual, slope = jax.jvp(value, (root,), (jnp.ones_like(root),))
        # A value that itself jumps across zero does so at another's crossing, which has the derivative.
        crosses = (cell >= 0) & (abs(residual) < 1e-9 * abs(slope))
        return jnp.where(crosses, implicit_scalar(value, jnp.where(crosses, root, 0.5), crosses), 1.0)

    return jax.vmap(locate)(cells, columns)


def _kind(step: core.JaxprEqn) -> str:
    truncates = step.primitive.name == "convert_element_type" and step.params["new_dtype"].kind in "iu"
    return "floor" if truncates else step.primitive.name
