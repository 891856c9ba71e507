"""Telling direct calls, which raise on failure, from calls under a JAX transformation, which cannot."""

from typing import Any

import jax
import numpy as np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_dynamic(leaf: Any) -> bool:
    """Whether a compiled program takes this as an input. Ints, strings and functions are part of it."""
    return isinstance(leaf, jax.Array | np.ndarray | np.floating | float)
