"""Checks that every model must pass."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest


def approx(expected, **tolerances):
    """`pytest.approx`, which cannot take a JAX array itself."""
    return pytest.approx(float(expected), **tolerances)


def central_difference(f, x, step=1e-5):
    """The derivative of `f` in each element of `x`, along a last axis."""
    x = np.asarray(x, dtype=float)
    columns = []
    for index in np.ndindex(x.shape):
        move = np.zeros_like(x)
        move[index] = step * (abs(x[index]) or 1.0)
        columns.append((np.asarray(f(x + move)) - np.asarray(f(x - move))) / (2 * move[index]))
    return np.stack(columns, axis=-1) if x.ndim else columns[0]


def assert_lowers_for_cuda(f, *args):
    exported = jax.export.export(jax.jit(f), platforms=["cuda"])(*jax.tree.map(jnp.asarray, args))
    assert not re.findall(r"custom_call @\w*callback", exported.mlir_module())
