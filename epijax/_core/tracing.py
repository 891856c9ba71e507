"""Telling direct calls, which raise on failure, from calls under a JAX transformation, which cannot."""

from typing import Any

import jax


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
