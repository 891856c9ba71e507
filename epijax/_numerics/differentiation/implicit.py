"""Derivatives of a solution by the implicit function theorem.

If F(x, p) = 0 then dx = -(∂F/∂x)⁻¹ (∂F/∂p) dp. So a derivative costs one linear solve, however many steps the
search took, and the search itself is never differentiated.

Source: the docstring of `jax.lax.custom_root`.
"""

import functools
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from epijax._numerics.control_flow.trees import substitute


class Push(Protocol):
    def __call__(self, f: Callable[[PyTree], PyTree], *, arbitrary: bool = False) -> PyTree:
        """The derivative of `f(parameters)` in the direction that they are moving.

        With `arbitrary`, the same parameters move in a fixed direction that has no special relation to `f`.
        """


def keeping_rules(solve: Callable[[], PyTree]) -> PyTree:
    """`solve()`, whose custom derivative rules survive reverse mode through a `lax.scan` around it.

    JAX would otherwise drop them there, and second derivatives would silently be zero.
    """
    return jax.checkpoint(solve, prevent_cse=False)()


def implicit(tangent: Callable[[PyTree, PyTree, Push], PyTree]) -> Callable[[PyTree, PyTree], PyTree]:
    """Make `attach(solution, parameters)`, which returns `solution` with derivatives of every order.

    `tangent(solution, parameters, push)` solves the linearised equations. Unlike `lax.custom_root`, this
    traces nothing until a derivative is taken, and nothing for parameters that do not move.
    """

    @jax.custom_jvp
    def attach(solution: PyTree, parameters: PyTree) -> PyTree:
        return solution

    @functools.partial(attach.defjvp, symbolic_zeros=True)
    def _(primals: tuple[PyTree, PyTree], tangents: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(primals[1])
        moving = {k: t for k, t in enumerate(jax.tree.leaves(tangents[1])) if not isinstance(t, SymbolicZero)}

        def push(f: Callable[[PyTree], PyTree], *, arbitrary: bool = False) -> PyTree:
            def of_moving(values: dict[int, PyTree]) -> PyTree:
                return f(jax.tree.unflatten(structure, substitute(leaves, values.keys(), values.values())))

            values = {k: leaves[k] for k in moving}
            return jax.jvp(of_moving, (values,), (arbitrary_direction(values) if arbitrary else moving,))[1]

        solution = attach(*primals)
        return solution, tangent(solution, primals[1], push)

    return lambda solution, parameters: keeping_rules(lambda: attach(solution, parameters))


def arbitrary_direction(point: PyTree) -> PyTree:
    """A change of each entry of `point` by a share of its own, the same at every call."""
    random = np.random.default_rng(0)

    def change(value: Array) -> Array:
        size = jnp.where(jnp.isfinite(value) & (value != 0), value, 1)
        return size * random.uniform(0.25, 1, size.shape).astype(size.dtype)

    return jax.tree.map(change, jax.lax.stop_gradient(point))


def undefined_derivatives(inputs: PyTree, condition: ArrayLike = True) -> Array:
    """Zero. Added to a value, it makes its derivatives in `inputs` NaN if `condition` holds."""
    return undefined_beyond(jnp.where(condition, 0.0, jnp.inf), inputs)


def undefined_second_derivatives(inputs: PyTree, condition: ArrayLike) -> Array:
    """Zero, with first derivatives of zero, and second ones that are NaN if `condition` holds."""
    return undefined_beyond(jnp.where(condition, 1.0, jnp.inf), inputs)


def undefined_beyond(order: Array, inputs: PyTree) -> Array:
    """Zero, with derivatives in `inputs` that are zero up to this `order`, and NaN after it."""

    def tangent(zero: Array, arguments: tuple[PyTree, PyTree], push: Push) -> Array:
        inputs, order = arguments
        slope = jnp.where(order < 1, jnp.nan, 0.0) + undefined_beyond(order - 1, inputs)
        return slope * push(_sum_of_inputs)

    return implicit(tangent)(jnp.zeros(()), (inputs, order))


def order_of_derivative(inputs: PyTree) -> Array:
    """How many times any of `inputs` is being differentiated, so that a search may work harder for it."""
    return jax.lax.stop_gradient(_order(inputs)).astype(jnp.int32)


@jax.custom_jvp
def _order(inputs: PyTree) -> Array:
    return jnp.zeros(())


_order.defjvp(lambda primals, _: (1 + _order(*primals), jnp.zeros(())), symbolic_zeros=True)


def _sum_of_inputs(arguments: tuple[PyTree, PyTree]) -> Array:
    return sum(map(jnp.sum, jax.tree.leaves(arguments[0])), jnp.zeros(()))


def with_jacobian(
    f: Callable[[Array], Array], x: Float[Array, " n"]
) -> tuple[Float[Array, " m"], Float[Array, "m n"]]:
    """The value and the Jacobian of a vector function, from one pass."""
    basis = jnp.eye(len(x), dtype=x.dtype)
    return jax.vmap(lambda direction: jax.jvp(f, (x,), (direction,)), out_axes=(None, 1))(basis)
