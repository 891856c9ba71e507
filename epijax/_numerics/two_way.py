"""Derivatives of every order, in both modes, for a loop that JAX can differentiate only forwards.

JAX cannot reverse a `while_loop`, and a `custom_vjp` has no forward mode. But every derivative of f is a
contraction of the form  M(x; w, v_1, ..., v_k) = <w, D^k f(x)[v_1, ..., v_k]>  with one slot left open.
With w open it is f differentiated forwards k times. With a v open it is the hand-written pullback of w,
differentiated forwards k - 1 times. Differentiating M in x adds a slot, and transposing it opens another,
so one primitive covers any nesting of `jvp`, `vjp` and `vmap`.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Leaves = list[Array]
Positions = tuple[int, ...]
# The positions of the inputs that a direction v moves, or None for the cotangent w.
Slot = Positions | None


def differentiable_both_ways(
    value: Callable[[Leaves], tuple[Leaves, Array]],
    forward: Callable[[Leaves, Positions], Leaves],
    pullback: Callable[[Leaves, Positions, Leaves, Positions], Leaves],
    inputs: Leaves,
) -> tuple[Leaves, Array]:
    """`value(inputs)`, which gives float outputs and an integer code, with derivatives from the other two.

    `forward(inputs, moved)` gives the same outputs. `pullback(inputs, moved, cotangents, wanted)` gives the
    cotangents of the inputs at `wanted`. Both must support `jvp`; `moved` lists every input in which some
    derivative is being taken. None of the three may close over a traced value.
    """
    call = jax.custom_jvp(value)

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def call_jvp(primals: tuple[Leaves], tangents: tuple[list[Any]]) -> tuple[Any, Any]:
        outputs, code = call(*primals)
        form = _Form(forward, pullback, _types(primals[0]), _types(outputs), open=None)
        slot, direction = _nonzero(range(len(inputs)), tangents[0])
        changes = form.with_slot(slot)(primals[0], direction) if slot else map(jnp.zeros_like, outputs)
        return (outputs, code), (list(changes), np.zeros(code.shape, jax.dtypes.float0))

    return call(inputs)


@dataclasses.dataclass(frozen=True)
class _Form:
    forward: Callable[..., Leaves]
    pullback: Callable[..., Leaves]
    input_types: tuple[jax.ShapeDtypeStruct, ...]
    output_types: tuple[jax.ShapeDtypeStruct, ...]
    open: Slot
    filled: tuple[Slot, ...] = ()
    # For each enclosing vmap, outermost first: its size and which inputs it maps. It maps every slot.
    batches: tuple[tuple[int, tuple[bool, ...]], ...] = ()

    def __call__(self, inputs: Sequence[Any], *fillings: Sequence[Any]) -> Leaves:
        return _contract.bind(*inputs, *itertools.chain(*fillings), form=self)

    def with_slot(self, slot: Slot) -> "_Form":
        return dataclasses.replace(self, filled=(*self.filled, slot))

    def types_in(self, slot: Slot) -> Sequence[jax.ShapeDtypeStruct]:
        return self.output_types if slot is None else [self.input_types[position] for position in slot]

    def split(self, operands: Sequence[Any]) -> list[list[Any]]:
        """The inputs, then the filling of each slot."""
        rest = iter(operands)
        groups = [self.input_types, *map(self.types_in, self.filled)]
        return [list(itertools.islice(rest, len(group))) for group in groups]

    def refilled(
        self, index: int, slot: Slot, filling: Sequence[Any], operands: Sequence[Any], open: Slot
    ) -> Leaves:
        """The contraction with `slot`, holding `filling`, in place of the filled slot at `index`."""
        inputs, *fillings = self.split(operands)
        if slot is None:
            filling = [ad.instantiate_zeros(leaf) for leaf in filling]
        else:
            slot, filling = _nonzero(slot, filling)
        filled = (*self.filled[:index], slot, *self.filled[index + 1 :])
        fillings[index] = list(filling)
        return dataclasses.replace(self, open=open, filled=filled)(inputs, *fillings)


def _types(leaves: Leaves) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, ad.Zero | SymbolicZero) or tangent.dtype == jax.dtypes.float0


def _nonzero(positions: Sequence[int], tangents: Sequence[Any]) -> tuple[Positions, Leaves]:
    kept = {position: t for position, t in zip(positions, tangents, strict=True) if not _is_zero(t)}
    return tuple(kept), list(kept.values())


def substitute(leaves: Leaves, positions: Positions, values: Sequence[Array]) -> Leaves:
    new = dict(zip(positions, values, strict=True))
    return [new.get(position, leaf) for position, leaf in enumerate(leaves)]


def _along(function: Callable[[Leaves], Leaves], slot: Positions, direction: Leaves, at: Leaves) -> Leaves:
    moving = [at[position] for position in slot]
    return jax.jvp(lambda values: function(substitute(at, slot, values)), (moving,), (direction,))[1]


def _evaluate(*operands: Array, form: _Form) -> Leaves:
    moved = tuple(sorted({position for slot in (form.open, *form.filled) for position in slot or ()}))

    def single(inputs: Leaves, fillings: list[Leaves]) -> Leaves:
        def function(at: Leaves) -> Leaves:
            if form.open is None:
                return form.forward(at, moved)
            return form.pullback(at, moved, fillings[form.filled.index(None)], form.open)

        derivative: Callable[[Leaves], Leaves] = function
        for slot, filling in zip(form.filled, fillings, strict=True):
            if slot is not None:
                derivative = functools.partial(_along, derivative, slot, filling)
        return derivative(inputs)

    for _, mapped in reversed(form.batches):
        single = jax.vmap(single, in_axes=([0 if is_mapped else None for is_mapped in mapped], 0))
    inputs, *fillings = form.split(operands)
    return single(inputs, fillings)


def _abstract(*_: Any, form: _Form) -> list[Any]:
    sizes = tuple(size for size, _ in form.batches)
    return [jax.core.ShapedArray(sizes + leaf.shape, leaf.dtype) for leaf in form.types_in(form.open)]


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], *, form: _Form) -> tuple[Leaves, list[Any]]:
    inputs, *fillings = form.split(operands)
    input_changes, *filling_changes = form.split(tangents)
    terms = [
        form.refilled(index, slot, changes, operands, form.open)
        for index, (slot, changes) in enumerate(zip(form.filled, filling_changes, strict=True))
        if not all(map(_is_zero, changes))
    ]
    slot, direction = _nonzero(range(len(inputs)), input_changes)
    if slot:
        direction = [_to_every_batch(form, *pair) for pair in zip(slot, direction, strict=True)]
        terms.append(form.with_slot(slot)(inputs, *fillings, direction))
    outputs = form(inputs, *fillings)
    terms = terms or [[jnp.zeros_like(output) for output in outputs]]
    return outputs, [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]


def _to_every_batch(form: _Form, position: int, change: Array) -> Array:
    missing = [axis for axis, (_, mapped) in enumerate(form.batches) if not mapped[position]]
    shape = tuple(size for size, _ in form.batches) + form.input_types[position].shape
    return jnp.broadcast_to(jnp.expand_dims(change, missing), shape)


def _transpose(cotangents: Sequence[Any], *operands: Any, form: _Form) -> list[Array | None]:
    inputs, *fillings = form.split(operands)
    if all(map(_is_zero, cotangents)):
        return [None] * len(operands)
    (index,) = (k for k, filling in enumerate(fillings) if any(map(ad.is_undefined_primal, filling)))
    pulled = form.refilled(index, form.open, cotangents, operands, form.filled[index])
    offset = len(inputs) + sum(map(len, fillings[:index]))
    return [pulled[k - offset] if ad.is_undefined_primal(leaf) else None for k, leaf in enumerate(operands)]


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, form: _Form) -> tuple[Leaves, list[int]]:
    size = next(leaf.shape[axis] for leaf, axis in zip(operands, axes, strict=True) if axis is not None)
    mapped = tuple(axis is not None for axis in axes[: len(form.input_types)])
    leading = []
    for position, (leaf, axis) in enumerate(zip(operands, axes, strict=True)):
        if axis is not None:
            leaf = jnp.moveaxis(leaf, axis, 0)
        elif position >= len(mapped):
            leaf = jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))
        leading.append(leaf)
    outputs = dataclasses.replace(form, batches=((size, mapped), *form.batches))(leading)
    return outputs, [0] * len(outputs)


_compiled = jax.jit(_evaluate, static_argnames="form")
_contract = Primitive("contract_derivative")
_contract.multiple_results = True
_contract.def_impl(_compiled)
_contract.def_abstract_eval(_abstract)
ad.primitive_jvps[_contract] = _jvp
ad.primitive_transposes[_contract] = _transpose
batching.primitive_batchers[_contract] = _batch
mlir.register_lowering(_contract, mlir.lower_fun(_compiled, multiple_results=True))
