"""The contract of every solve: compiled once, raising when called directly, NaN when transformed."""

import contextlib
import dataclasses
import functools
import gc
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from epijax._core.model import Model, is_valid, raise_if_invalid
from epijax._core.result import Result
from epijax._core.status import SolveError, Status
from epijax._core.tracing import follow_precision, is_dynamic, is_traced
from epijax._programs.one_kernel import as_one_kernel
from epijax._programs.outermost import compiled_sooner
from epijax._programs.status_marks import mark_status

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")
# Of a compiled function and the number of its static arguments: another that computes the same.
Wrapper = Callable[[Callable[..., PyTree], int], Callable[..., PyTree]]


def solver(
    solve: Callable[Arguments, Outcome], *, waits: bool = True, for_direct_calls: Wrapper | None = None
) -> Callable[Arguments, Outcome]:
    """Give a function of models the contract.

    `solve` returns a `Result` whose `_code` says how it ended, or plain arrays if it cannot fail on a
    valid model. Arrays and floats among its arguments are traced; ints, strings and functions are static.
    """
    label = solve.__name__.lstrip("_")

    def guarded(
        structure: PyTreeDef, constants: tuple[object, ...], arrays: list[Array | None]
    ) -> tuple[Outcome, Array]:
        leaves = [fixed if array is None else array for fixed, array in zip(constants, arrays, strict=True)]
        args, kwargs = jax.tree.unflatten(structure, leaves)
        valid = jnp.all(jnp.array([is_valid(model) for model in _models_in(args, kwargs)], dtype=bool))
        outcome = solve(*args, **kwargs)
        inner = outcome._code if isinstance(outcome, Result) else 0
        code = jnp.where(valid, inner, Status.INVALID_PARAMETERS).astype(jnp.int32)
        return with_status(outcome, code, arrays), code

    guarded.__name__ = label
    compiled = jax.jit(guarded, static_argnums=(0, 1))
    direct = compiled if for_direct_calls is None else for_direct_calls(compiled, 2)

    @functools.wraps(solve)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Outcome:
        has_x64 = follow_precision()
        leaves, structure = jax.tree.flatten((args, kwargs))
        # To JAX a Python float is of another type than NumPy's, and would be compiled for again.
        leaves = [np.float64(leaf) if isinstance(leaf, float) else leaf for leaf in leaves]
        if not has_x64:  # a model may have been made where it was on
            leaves = [leaf.astype(np.float32) if _is_double(leaf) else leaf for leaf in leaves]
        arrays = [leaf if is_dynamic(leaf) else None for leaf in leaves]
        constants = tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True))
        is_direct = not is_traced(arrays)
        with _without_collection():
            outcome, code = (direct if is_direct else compiled)(structure, constants, arrays)
        mark_status(code)
        if waits and is_direct and has_failed(code):
            raise_failure(Status(int(code)), label, (args, kwargs), outcome)
        return outcome

    return checked


def first_stage(solve: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """A `stage` that is compiled as one kernel, which starts at once although Python holds a core."""
    return solver(solve, waits=False, for_direct_calls=as_one_kernel)


def stage(solve: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """A `solver` that leaves it to its caller to raise, so that Python can go on while it runs."""
    return solver(solve, waits=False, for_direct_calls=compiled_sooner)


def has_failed(code: Array) -> bool:
    """It waits for the solve. A traced `code` is not known to have failed."""
    return not is_traced(code) and int(code) != Status.OK


def raise_failure(status: Status, label: str, inputs: PyTree, outcome: object) -> None:
    """Any model among the `inputs` that is invalid is named instead."""
    for model in _models_in(inputs):
        raise_if_invalid(model)
    error = SolveError(f"{label} failed: {status}", status)
    error._outcome = outcome
    raise error


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects and few cycles, and collecting them would take a tenth of a first call."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def with_status(outcome: Outcome, code: Array, inputs: PyTree) -> Outcome:
    """`outcome`, with NaN for its values and for their derivatives in all `inputs` unless `code` is OK."""
    taint = _taint(code == 0, [leaf for leaf in jax.tree.leaves(inputs) if _is_float(leaf)])

    def spoil(node: PyTree) -> PyTree:
        if not isinstance(node, Result):
            return node + taint if _is_float(node) else node
        fields = [f for f in dataclasses.fields(node) if not {"kept", "static"} & f.metadata.keys()]
        spoiled = {field.name: spoil_all(getattr(node, field.name)) for field in fields}
        return dataclasses.replace(node, **spoiled | {"_code": jnp.where(code == 0, node._code, code)})

    def spoil_all(tree: PyTree) -> PyTree:
        return jax.tree.map(spoil, tree, is_leaf=lambda node: isinstance(node, Result))

    return spoil_all(outcome)


def _is_double(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and leaf.dtype == np.float64


def _is_float(leaf: object) -> bool:
    return eqx.is_inexact_array(leaf) or isinstance(leaf, float)


@jax.custom_jvp
def _taint(ok: Array, inputs: list[Array]) -> Array:
    """Zero if `ok`, else NaN, and likewise its derivatives of every order in every input."""
    return jnp.where(ok, 0.0, jnp.nan)


@functools.partial(_taint.defjvp, symbolic_zeros=True)
def _taint_jvp(primals: tuple[PyTree, PyTree], tangents: tuple[PyTree, PyTree]) -> tuple[Array, Array]:
    taint = _taint(*primals)
    moving = [t for t in tangents[1] if not isinstance(t, jax.custom_derivatives.SymbolicZero)]
    return taint, taint * functools.reduce(jnp.add, map(jnp.sum, moving)) if moving else jnp.zeros_like(taint)


def _models_in(*trees: PyTree) -> list[Model]:
    nodes = jax.tree.leaves(trees, is_leaf=lambda node: isinstance(node, Model))
    return [node for node in nodes if isinstance(node, Model)]
