"""The user's objective as one function from the scaled free parameters to a cost and its constraints."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax._core.model import Model, as_float_array, get_parameter, is_valid
from epijax._engine.schedule import Schedule
from epijax._tools.free import FreeParameters, with_values
from epijax._tools.optimizing.staging import Staged, stage
from epijax._tools.optimizing.uncertainty import over_draws

Shapes = tuple[tuple[str, tuple[int, ...]], ...]

_FORM = 'the objective must return a cost, or (cost, {"name": g}) with every g <= 0'
# As a share of the dates' range: the least gap between two knots that are joined by a line or a curve.
_LEAST_GAP = 1e-6


class Problem(NamedTuple):
    """The constraints are those in `shapes`, flattened, and then those that keep free dates in order."""

    function: Staged
    shapes: Shapes
    groups: np.ndarray


def pose(
    objective: Callable[[Any], Any], model: Model, space: FreeParameters, draws: dict[str, Array], tail: Any
) -> Problem:
    shapes: dict[str, tuple[int, ...]] = {}
    sizes: list[int] = []

    def assess(model: Model) -> tuple[Array, dict[str, Array]]:
        cost, constraints = _read(objective(model))
        return cost * jnp.where(is_valid(model), 1.0, jnp.nan), constraints

    def outputs(given: tuple[Any, ...], vector: Array) -> Array:
        model, space, draws, tail = given
        policy, orderings = model_at(vector, model, space)
        cost, constraints = over_draws(assess, policy, draws, tail) if draws else assess(policy)
        shapes.update({name: g.shape for name, g in constraints.items()})
        blocks = [g.ravel() for g in (*constraints.values(), *orderings)]
        sizes.extend(map(len, blocks))
        return jnp.concatenate([cost[None], *blocks])

    vector = jax.ShapeDtypeStruct(space.start.shape, jnp.result_type(float))
    function = stage(outputs, (model, space, draws, tail), vector, source=objective)
    return Problem(function, tuple(shapes.items()), np.repeat(np.arange(len(sizes), dtype=np.int32), sizes))


def model_at(vector: Array, model: Model, space: FreeParameters) -> tuple[Any, list[Array]]:
    """The model that `vector` stands for, and the constraints that keep its free switch dates in order."""
    values, scales, orderings = space.values(vector), space.by_name(space.scale), []
    for name in space.names:
        outer, _, last = name.rpartition(".")
        schedule = get_parameter(model, outer) if outer else model
        if last == "times" and isinstance(schedule, Schedule):
            dates, scale = values[name], jnp.max(scales[name])
            gap = 0.0 if schedule.kind == "step" else _LEAST_GAP * scale
            orderings.append(gap - jnp.diff(dates))
            values[name] = _in_order(dates, gap, 1e-9 * scale)
    return with_values(values, model)[0], orderings


def _in_order(dates: Array, gap: Any, rounding: Array) -> Array:
    """Each date held back to follow the one before. Dates that have just met keep their own derivatives."""
    spacing = gap * jnp.arange(len(dates))
    ordered, fixed = lax.cummax(dates - spacing) + spacing, lax.stop_gradient(dates)
    return jnp.where(ordered - dates <= rounding, lax.stop_gradient(ordered) + (dates - fixed), ordered)


def by_constraint(flat: Array, shapes: Shapes) -> dict[str, Array]:
    ends = np.cumsum([math.prod(shape) for _, shape in shapes])
    return {
        name: flat[end - math.prod(shape) : end].reshape(shape)
        for (name, shape), end in zip(shapes, ends, strict=True)
    }


def _read(returned: Any) -> tuple[Array, dict[str, Array]]:
    cost, constraints = returned if isinstance(returned, tuple) and len(returned) == 2 else (returned, {})
    if not isinstance(constraints, Mapping):
        raise ValueError(f"{_FORM}, but its second value is not a dict")
    if not isinstance(cost, jax.Array | np.ndarray | np.number | int | float):
        raise ValueError(f"{_FORM}, but it returned a {type(cost).__name__}")
    if np.size(cost) != 1:
        raise ValueError(f"{_FORM}, but the cost has shape {np.shape(cost)} and must be one number")
    for name, g in constraints.items():
        if isinstance(g, bool) or getattr(g, "dtype", None) == np.bool_:
            raise ValueError(f"the constraint {name!r} is true or false; write a <= b as the number a - b")
        if g is None:
            raise ValueError(f"{_FORM}, but the constraint {name!r} is None")
    read = lambda value, label: jnp.asarray(as_float_array(value, label))
    return read(cost, "the cost").reshape(()), {
        name: read(g, f"the constraint {name!r}") for name, g in constraints.items()
    }
