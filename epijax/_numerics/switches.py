"""Finding where a user's function jumps or bends, by reading the comparisons that it makes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from epijax._numerics.dependence import downstream, functions_of_time, inlined, operands, reads_any
from epijax._numerics.quadrature import integrate
from epijax._numerics.roots import bracketed_root, implicit_scalar
from epijax._numerics.trees import select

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
    "rem": lambda x, period: _whole_numbers(x / period),
}
_KINKS, _PERIODIC = ("min", "max", "abs"), ("floor", "ceil", "round", "rem")


def switches(f: Callable[..., Any], *args: Array) -> Array:
    """Values that change sign wherever `f` may jump or bend: for `x > 2 * y`, the value `x - 2 * y`.

    Comparisons inside a `lax.while_loop` or a `lax.cond` branch are not seen.
    """
    program = inlined(f, *args)
    return jnp.append(1.0, _gaps(program, _switching_steps(program.jaxpr, kinks=True), *args))


def triggers(
    f: Callable[[Array, Any], Any], t: Array, state: Any, *, kinks: bool, timed: bool = False
) -> Array:
    """Those of the `switches` of `f(t, state)` that depend on the state.

    If `timed`, also those in `t` whose dates `switch_times` cannot list: curved ones and periodic ones.
    """
    program = inlined(f, t, state)
    affine, curved = functions_of_time(program.jaxpr) if timed else (set(), set())
    moving = downstream(program.jaxpr, program.jaxpr.invars[1:]) | curved
    steps = [
        step
        for step in _switching_steps(program.jaxpr, kinks)
        if reads_any(step, moving) or (_kind(step) in _PERIODIC and reads_any(step, affine))
    ]
    return _gaps(program, steps, t, state) if steps else jnp.zeros(0)


def switching_outputs(f: Callable[[Any], Any], x: Any, *, kinks: bool) -> Any:
    """For each output of `f`, whether its formula may jump, or with `kinks` also bend, as `x` changes."""
    with jax.disable_jit():
        program, shapes = jax.make_jaxpr(lambda x: f(x), return_shape=True)(x)
    jaxpr = program.jaxpr
    moving = downstream(jaxpr, jaxpr.invars)
    steps = [step for step in _switching_steps(jaxpr, kinks) if reads_any(step, moving)]
    affected = downstream(jaxpr, (var for step in steps for var in step.outvars))
    flags = [not isinstance(var, core.Literal) and var in affected for var in jaxpr.outvars]
    return jax.tree.unflatten(jax.tree.structure(shapes), flags)


def _switching_steps(jaxpr: core.Jaxpr, kinks: bool) -> list[core.JaxprEqn]:
    rounded = {step.outvars[0] for step in jaxpr.eqns if _kind(step) in ("floor", "ceil", "round")}
    return [
        step
        for step in jaxpr.eqns
        if _kind(step) in _SWITCHES
        and (kinks or _kind(step) not in _KINKS)
        and jnp.issubdtype(getattr(step.invars[0].aval, "dtype", int), jnp.floating)
        and not any(step.invars[0] is whole for whole in rounded)
    ]


def _gaps(program: core.ClosedJaxpr, steps: list[core.JaxprEqn], *args: Any) -> Array:
    pairs = zip(steps, operands(program, steps, *args), strict=True)
    return jnp.concatenate(
        [jnp.zeros(0), *(jnp.ravel(_SWITCHES[_kind(step)](*sides)) for step, sides in pairs)]
    )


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
        root = lax.stop_gradient(bracketed_root(value, low, jnp.maximum(low, high), ~positive[cell, column]))
        residual, slope = jax.jvp(value, (root,), (jnp.ones_like(root),))
        # A value that itself jumps across zero does so at another's crossing, which has the derivative.
        crosses = (cell >= 0) & (abs(residual) < 1e-9 * abs(slope))
        return jnp.where(crosses, implicit_scalar(value, jnp.where(crosses, root, 0.5), crosses), 1.0)

    return jax.vmap(locate)(cells, columns)


def rough_places(f: Callable[[Array], Array], edges: Array, most: int, order: int) -> Array:
    """Up to `most` further edges on [0, 1], padded with 1, that close in on the kinks of `f` between `edges`.

    The piece whose integral is least certain is halved each time. The edges have no derivatives.
    """
    given = len(edges) - 1

    def improve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        lows, highs, errors, free = state
        k = jnp.argmax(errors)
        low, middle, high = lows[k], (lows[k] + highs[k]) / 2, highs[k]
        pieces = jnp.array([[low, high], [low, middle], [middle, high]])
        whole, left, right = jax.vmap(lambda piece: integrate(f, piece, order))(pieces)
        measured = lows, highs, errors.at[k].set(jnp.nan_to_num(abs(whole - left - right))), free
        halved = (
            lows.at[free].set(middle),
            highs.at[k].set(middle).at[free].set(high),
            errors.at[k].set(jnp.inf).at[free].set(jnp.inf),
            free + 1,
        )
        return select(jnp.isinf(errors[k]), measured, halved)

    unknown = jnp.where(jnp.arange(given + most) < given, jnp.inf, 0.0)
    start = (
        jnp.append(edges[:-1], jnp.ones(most)),
        jnp.append(edges[1:], jnp.ones(most)),
        unknown,
        jnp.int32(given),
    )
    unfinished = lambda state: (state[2].max() > 1e-11) & (state[3] < given + most)
    return lax.stop_gradient(lax.while_loop(unfinished, improve, lax.stop_gradient(start))[0][given:])


def _kind(step: core.JaxprEqn) -> str:
    if step.primitive.name == "custom_jvp_call" and len(step.invars) == 1:
        inner = step.params["call_jaxpr"].eqns
        return "abs" if [each.primitive.name for each in inner] == ["max"] else ""  # jax.nn.relu
    truncates = step.primitive.name == "convert_element_type" and step.params["new_dtype"].kind in "iu"
    return "floor" if truncates else step.primitive.name
