"""Reading a function's traced program for where it is affine, and for the times at which it switches."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

_SWITCHES = {"lt", "le", "gt", "ge", "max", "min"}
_SWITCHES_AT_ZERO = {"sign", "abs"}
_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "copy", "convert_element_type"}
_LINEAR |= {
    "broadcast_in_dim",
    "reshape",
    "squeeze",
    "slice",
    "concatenate",
    "stack",
    "unstack",
    "split",
    "pad",
}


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
        step.invars
        for step in program.jaxpr.eqns
        if step.primitive.name in _SWITCHES | _SWITCHES_AT_ZERO
        and max(map(kind, step.invars)) == _Dependence.AFFINE
    ]
    if not compared:
        return jnp.zeros(0)
    exposed = program.jaxpr.replace(outvars=[side for sides in compared for side in sides])
    evaluate = core.jaxpr_as_fun(core.ClosedJaxpr(exposed, program.consts))

    def gaps(t: Array) -> Array:
        sides = iter(evaluate(t, *jax.tree.leaves(example)))
        each = [next(sides) - (next(sides) if len(operands) == 2 else 0.0) for operands in compared]
        return jnp.concatenate([jnp.ravel(gap) for gap in each])

    gap, slope = jax.jvp(gaps, (jnp.zeros(()),), (jnp.ones(()),))
    crosses = (slope != 0) & jnp.isfinite(gap)
    return jnp.where(crosses, -jnp.where(crosses, gap, 0.0) / jnp.where(crosses, slope, 1.0), jnp.inf)


def is_affine(f: Callable[[Array, Any], Array], x: Array, example: Any) -> bool:
    """Whether the formula for `f(x, y)` is affine in `x`, whatever `y` is."""
    program, kind = _analyse(f, x, example, _Dependence.NONE)
    return all(kind(output) <= _Dependence.AFFINE for output in program.jaxpr.outvars)


def _analyse(f: Callable[[Array, Any], Any], x: Array, rest: Any, of_rest: _Dependence) -> tuple[Any, Any]:
    with jax.disable_jit():  # inlines the calls inside jax.numpy
        program = jax.make_jaxpr(f)(x, rest)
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
            stays_affine = (name in _LINEAR or scales) and jnp.issubdtype(output.aval.dtype, jnp.floating)
            known[output] = max(kinds) if stays_affine else _Dependence.OTHER
    return kind
