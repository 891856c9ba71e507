"""Reading a function's traced program for where it is affine, and for the times at which it switches."""

import enum
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

_SWITCHES = {"lt", "le", "gt", "ge", "max", "min"}
_SWITCHES_AT_ZERO = {"sign", "abs"}
_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "copy", "convert_element_type"}
_LINEAR |= {"broadcast_in_dim", "reshape", "squeeze", "slice", "pad"}
_LINEAR |= {"concatenate", "stack", "unstack", "split"}


class _Dependence(enum.IntEnum):
    NONE = 0
    AFFINE = 1
    OTHER = 2


def switch_times(f: Callable[[Array, Any], Any], example: Any) -> Array:
    """Each time at which `f(t, x)` compares `t`, or an affine function of it, with something fixed.

    These are where `f` may jump whatever `x` is. They are differentiable in what `f` closes over, come in
    no order, and may be infinite.
    """
    program, kind = _analyse(f, jnp.zeros(()), example, _Dependence.OTHER)
    compared = [
        step
        for step in program.jaxpr.eqns
        if step.primitive.name in _SWITCHES | _SWITCHES_AT_ZERO
        and max(map(kind, step.invars)) == _Dependence.AFFINE
    ]
    if not compared:
        return jnp.zeros(0)

    def gaps(t: Array) -> Array:
        each = [left - sum(right) for left, *right in operands(program, compared, t, example)]
        return jnp.concatenate([jnp.ravel(gap) for gap in each])

    gap, slope = jax.jvp(gaps, (jnp.zeros(()),), (jnp.ones(()),))
    crosses = (slope != 0) & jnp.isfinite(gap)
    return jnp.where(crosses, -jnp.where(crosses, gap, 0.0) / jnp.where(crosses, slope, 1.0), jnp.inf)


def is_affine(f: Callable[[Array, Any], Array], x: Array, example: Any) -> bool:
    """Whether the formula for `f(x, y)` is affine in `x`, whatever `y` is."""
    program, kind = _analyse(f, x, example, _Dependence.NONE)
    return all(kind(output) <= _Dependence.AFFINE for output in program.jaxpr.outvars)


def functions_of_time(jaxpr: core.Jaxpr) -> tuple[set[Any], set[Any]]:
    """The variables that are affine in the first input, and those that are curved, short of any look-up."""
    time = jaxpr.invars[0]
    kind, reached = _propagate(jaxpr, {time: _Dependence.AFFINE}), downstream(jaxpr, [time])
    indices = [var for var in reached if jnp.issubdtype(getattr(var.aval, "dtype", float), jnp.integer)]
    affine = {var for var in reached if kind(var) == _Dependence.AFFINE}
    return affine, reached - affine - downstream(jaxpr, indices)


def downstream(jaxpr: core.Jaxpr, sources: Iterable[Any]) -> set[Any]:
    """`sources`, and the variables that are computed from them."""
    reached = set(sources)
    for step in jaxpr.eqns:
        if reads_any(step, reached):
            reached.update(step.outvars)
    return reached


def reads_any(step: core.JaxprEqn, variables: set[Any]) -> bool:
    return any(not isinstance(atom, core.Literal) and atom in variables for atom in step.invars)


def inlined(f: Callable[..., Any], *args: Any) -> core.ClosedJaxpr:
    """The program of `f`, with the calls inside `jax.numpy` written out."""
    with jax.disable_jit():
        return jax.make_jaxpr(lambda *args: f(*args))(*args)


def operands(program: core.ClosedJaxpr, steps: list[core.JaxprEqn], *args: Any) -> list[list[Array]]:
    """What each of `steps` receives when `program` runs on `args`."""
    exposed = program.jaxpr.replace(outvars=[operand for step in steps for operand in step.invars])
    values = iter(core.jaxpr_as_fun(core.ClosedJaxpr(exposed, program.consts))(*jax.tree.leaves(args)))
    return [[next(values) for _ in step.invars] for step in steps]


def _analyse(f: Callable[[Array, Any], Any], x: Array, rest: Any, of_rest: _Dependence) -> tuple[Any, Any]:
    program = inlined(f, x, rest)
    first, *others = program.jaxpr.invars
    return program, _propagate(program.jaxpr, {first: _Dependence.AFFINE} | dict.fromkeys(others, of_rest))


def _propagate(jaxpr: core.Jaxpr, known: dict[Any, _Dependence]) -> Callable[[Any], _Dependence]:
    def kind(atom: Any) -> _Dependence:
        return _Dependence.NONE if isinstance(atom, core.Literal) else known.get(atom, _Dependence.NONE)

    for step in jaxpr.eqns:
        name, kinds = step.primitive.name, [kind(atom) for atom in step.invars]
        scales = (name == "mul" and not all(kinds)) or (name == "div" and not kinds[1])
        scales |= name == "integer_pow" and step.params["y"] == 1
        for output in step.outvars if any(kinds) else ():
            stays_affine = (name in _LINEAR or scales) and jnp.issubdtype(
                getattr(output.aval, "dtype", int), jnp.floating
            )
            known[output] = max(kinds) if stays_affine else _Dependence.OTHER
    return kind
