"""Telling the values that JAX is tracing, or would trace, from those that it leaves to Python."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

Leaf = TypeVar("Leaf")
_DYNAMIC = (jax.Array, np.ndarray, np.floating, float)


def is_traced(*trees: PyTree) -> bool:
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(trees))))


def is_dynamic(leaf: object) -> bool:
    """Whether a compiled program takes this as an input. Ints, strings and functions are part of it."""
    return isinstance(leaf, _DYNAMIC)


def substitute(leaves: Sequence[Leaf], positions: Iterable[int], values: Iterable[Leaf]) -> list[Leaf]:
    """`leaves`, with `values` at `positions`: how the traced few are put back among the rest."""
    new = dict(zip(positions, values, strict=True))
    return [new.get(position, leaf) for position, leaf in enumerate(leaves)]
