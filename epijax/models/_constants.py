"""A check for models whose parameters vary neither over time nor by group."""

import dataclasses

import equinox as eqx

from epijax._core.model import Model, require_scalars


def require_constants(model: Model, but: tuple[str, ...] = ()) -> None:
    """Refuse an array, and outside the fields named in `but` anything else that is not a number."""
    require_scalars(model)
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        if field.name not in but and not eqx.is_array_like(value):
            raise ValueError(f"{type(model).__name__}: {field.name} must be a constant number, not {value!r}")
