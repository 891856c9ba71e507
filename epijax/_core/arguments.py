"""Checking the arguments of a call."""

import math
import operator
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from epijax._core.model import Model, as_float_array
from epijax._core.tracing import is_traced


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance of epijax.Model, not {model!r}")


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    try:
        if least <= operator.index(value) <= most:
            return operator.index(value)
    except TypeError:
        pass
    limits = f", at least {least}" if math.isinf(most) else f" from {least} to {most:,}"
    raise ValueError(f"{name} must be a whole number{limits}, not {value!r}")


def as_share(value: ArrayLike, label: str) -> Array:
    """`value` as an array. One outside [0, 1] raises, unless traced: the caller must then give NaN."""
    share = as_float_array(value, label)
    if not is_traced(share):
        shares = np.asarray(share)
        for outside in shares[~((shares >= 0) & (shares <= 1))]:
            raise ValueError(f"{label} must be in [0, 1], not {outside:g}")
    return share
