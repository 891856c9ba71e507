"""Evaluating one minus a number near one without losing its digits.

A chance of infection is usually written `1 - exp(-force)`, `1 - (1 - p)**contacts` or `1 - prod(1 - p)`. As
written, each has only half its digits at a prevalence of 1e-8 and is zero at 1e-17, so a planner who holds an
epidemic down would face noise. Here each number that is built from ones in such a way also has its *excess*
over one, which is found by `expm1` and `log1p`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from epijax._programs.program import Atom

# Past this distance from one, a plain difference loses only a few bits.
_NEAR = 0.1


class _NearOne(NamedTuple):
    """A value, and how to find its excess, which is traced only if it is needed."""

    value: Array
    excess: Callable[[], Array]


class Excesses:
    """Those of one program's variables, gathered as its equations are run in order."""

    def __init__(self) -> None:
        self._known: dict[Var, _NearOne] = {}

    def refined(self, equation: JaxprEqn, inputs: list[Array], value: Array) -> Array:
        """The `value` of an equation, found again if it is the difference of one and a known number."""
        forms = list(map(self._form, equation.invars))
        match equation.primitive.name, *forms:
            case "sub", _NearOne() as a, _NearOne() as b if any(map(_is_one, equation.invars)):
                value = a.excess() - b.excess()
        if (excess := _excess(equation, inputs, forms, value)) is not None:
            self._known[equation.outvars[0]] = _NearOne(value, functools.cache(excess))
        return value

    def _form(self, atom: Atom) -> _NearOne | None:
        if isinstance(atom, Literal):
            return _NearOne(atom.val, lambda: atom.val - 1) if _is_one(atom) else None
        return self._known.get(atom)


def _is_one(atom: Atom) -> bool:
    return isinstance(atom, Literal) and bool(atom.val == 1)


def _excess(
    equation: JaxprEqn, inputs: list[Array], forms: list[_NearOne | None], value: Array
) -> Callable[[], Array] | None:
    """How to find that of an equation's result, if it is built from ones."""
    match equation.primitive.name, *forms:
        case "exp", _:
            return lambda: _expm1(inputs[0])
        case "sub", _, _ if _is_one(equation.invars[0]):
            return lambda: -inputs[1]
        case "add", _, _ if any(map(_is_one, equation.invars)):
            return lambda: inputs[_is_one(equation.invars[0])]
        case "mul", _NearOne() as a, _NearOne() as b:
            return lambda: jnp.where(_is_near(a.value), a.excess() + a.value * b.excess(), value - 1)
        case "div", _NearOne() as a, _NearOne() as b:
            return functools.partial(_of_quotient, a, b, value)
        case "pow", _, _:
            return functools.partial(_of_power, forms[0] or _plain(inputs[0]), inputs[1], value)
        case "integer_pow", _NearOne() as base:
            return functools.partial(_of_power, base, equation.params["y"], value)
        case "reduce_prod", _NearOne() as factors:
            return functools.partial(_of_product, factors, equation.params["axes"], value)
        case "convert_element_type", _NearOne() as same:
            return lambda: jnp.asarray(same.excess(), value.dtype)
    return None


def _plain(value: Array) -> _NearOne:
    return _NearOne(value, lambda: value - 1)


def _of_quotient(a: _NearOne, b: _NearOne, value: Array) -> Array:
    is_near = _is_near(b.value)
    return jnp.where(is_near, (a.excess() - b.excess()) / jnp.where(is_near, b.value, 1), value - 1)


def _of_power(base: _NearOne, exponent: Array | int, value: Array) -> Array:
    has_log = (base.value > 1e-3) & _is_near(value)
    return jnp.where(has_log, _expm1(exponent * jnp.log1p(jnp.where(has_log, base.excess(), 0))), value - 1)


def _of_product(factors: _NearOne, axes: tuple[int, ...], value: Array) -> Array:
    is_near = _is_near(factors.value)
    logs = jnp.log1p(jnp.where(is_near, factors.excess(), 0))
    return jnp.where(jnp.all(is_near, axis=axes), _expm1(jnp.sum(logs, axis=axes)), value - 1)


def _is_near(value: Array) -> Array:
    return abs(value - 1) < _NEAR


@jax.custom_jvp
def _expm1(x: Array) -> Array:
    """JAX's own derivative adds one to the result, and so vanishes where that is near minus one."""
    return jnp.expm1(x)


_expm1.defjvps(lambda change, _, x: jnp.exp(x) * change)
