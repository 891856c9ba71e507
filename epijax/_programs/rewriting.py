"""Running a function of time and state with its extrema and quotients replaced by other formulas.

`_numerics.differentiation.safe_derivatives` gives the formulas, and says why. Differences from one keep
their digits, as in `cancellation`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Var
from jaxtyping import PyTree

from epijax._programs.cancellation import Excesses
from epijax._programs.program import (
    AnyJaxpr,
    bind,
    downstream,
    evaluate,
    is_float,
    nested_equations,
    subprograms,
    trace_closed,
    variables,
)
from epijax._programs.switches import along_last_axis, as_switch, largest

Outputs = TypeVar("Outputs")
# None of these makes a finite number of one that is not. Nor does a quotient, of its numerator.
_KEEP_POLES = {
    *("add", "sub", "neg", "mul", "abs", "square", "sqrt", "log", "reduce_sum", "dot_general"),
    *("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "transpose", "concatenate"),
}


class Replacements(NamedTuple):
    maximum: Callable[[Array, Array], Array]
    minimum: Callable[[Array, Array], Array]
    # Only where the denominator depends on the state. The second is for one that may be capped later.
    quotient: Callable[[Array, Array], Array]
    capped_quotient: Callable[[Array, Array], Array]


def rewritten(
    f: Callable[..., Outputs], replacements: Replacements, t: Array, *state: PyTree
) -> tuple[Outputs, list[Array]]:
    """`f(t, *state)`, and the inputs of each `lax.while_loop` in it that may hide a jump."""
    # `flattened` traces in this way, and wants the program as it was written.
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return f(t, *state), []
    program, shapes = trace_closed(f, t, *state)
    args = jax.tree.leaves((t, state))
    hidden: list[Array] = []
    is_time = [place == 0 for place in range(len(args))]
    is_state = [not flag for flag in is_time]
    outputs = _run(program, replacements, is_time, is_state, hidden, *args)
    return jax.tree.unflatten(jax.tree.structure(shapes), list(map(jnp.asarray, outputs))), hidden


def _run(
    program: AnyJaxpr,
    replacements: Replacements,
    reads_time: list[bool],
    reads_state: list[bool],
    hidden: list[Array],
    *args: Array,
) -> list[Array]:
    """The two lists of flags are for `args`. The inputs of each loop that may hide a jump join `hidden`."""
    on_time, on_state = (
        downstream(program, [var for var, flag in zip(program.invars, flags, strict=True) if flag])
        for flags in (reads_time, reads_state)
    )
    excesses, capped = Excesses(), _may_be_capped(program)
    # What follows a nested program is out of its sight.
    if_capped = replacements._replace(quotient=replacements.capped_quotient)

    def rule(equation: JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
        name = equation.primitive.name
        in_time, in_state = (_among(equation, reached) for reached in (on_time, on_state))
        if name == "jit":
            return _run(subprograms(equation)[0], if_capped, in_time, in_state, hidden, *inputs)
        if _may_hide_a_jump(equation, any(in_time), any(in_state)):
            hidden.extend(x for x, atom in zip(inputs, equation.invars, strict=True) if is_float(atom))
        if name == "cond" and not equation.params.get("branches_platforms"):
            branches = [
                functools.partial(_run, branch, if_capped, in_time[1:], in_state[1:], [])
                for branch in subprograms(equation)
            ]
            return lax.switch(inputs[0], branches, *inputs[1:])
        if equation.primitive.multiple_results or not is_float(equation.outvars[0]):
            return bind(equation, inputs)
        is_plain = name == "div" and not in_state[1]
        formulas = if_capped if equation.outvars[0] in capped else replacements
        (value,) = bind(equation, inputs) if is_plain else _replaced(equation, formulas, inputs)
        return [excesses.refined(equation, inputs, value)]

    return evaluate(program, args, rule)


def _replaced(equation: JaxprEqn, replacements: Replacements, inputs: list[Array]) -> Sequence[Array]:
    maximum, minimum, quotient, _ = replacements
    match name := equation.primitive.name:
        case "div":
            return [quotient(*jnp.broadcast_arrays(*inputs))]
        case "max":
            return [maximum(*inputs)]
        case "min":
            return [minimum(*inputs)]
        case "clamp":
            return [minimum(maximum(inputs[1], inputs[0]), inputs[2])]
        case "reduce_max" | "reduce_min":
            sign = 1 if name == "reduce_max" else -1
            return [sign * largest(sign * along_last_axis(jnp.asarray(inputs[0]), equation.params["axes"]))]
    return bind(equation, inputs)


def _may_be_capped(program: AnyJaxpr) -> set[Var]:
    """The variables that could be infinite and still leave some result that reads them finite."""
    found: set[Var] = set()
    for equation in reversed(program.eqns):
        name = equation.primitive.name
        if name not in (*_KEEP_POLES, "div") or found.intersection(equation.outvars):
            found.update(variables(equation.invars))
        elif name == "div":
            found.update(variables(equation.invars[1:]))
    return found


def _among(equation: JaxprEqn, reached: set[Var]) -> list[bool]:
    return [bool(reached.intersection(variables([atom]))) for atom in equation.invars]


def _may_hide_a_jump(equation: JaxprEqn, reads_time: bool, reads_state: bool) -> bool:
    """In the state, the test that ends a loop does not count: that of a Newton iteration moves nothing."""
    if equation.primitive.name not in ("while", "cond", "scan"):
        return False
    loops = [inner for inner in (equation, *nested_equations(equation)) if inner.primitive.name == "while"]
    bodies = (top for loop in loops for top in loop.params["body_jaxpr"].eqns)
    steps = (inner for top in bodies for inner in (top, *nested_equations(top)))
    jumps = any(switch and not switch.is_kink for switch in map(as_switch, steps))
    return bool(loops) and (reads_time or (reads_state and jumps))
