"""What a model declares once for all times, read and checked: compartments, groups, actions and discount."""

import math
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax._core.model import as_float_array
from epijax._core.names import UnknownName, unknown_name
from epijax._engine.action import Action
from epijax._engine.continued import declared
from epijax._numerics.differentiation.safe_derivatives import call_safely

Edge = tuple[str | None, str | None]
# One entry for each compartment, or each action: a tuple of arrays over groups, or those arrays stacked.
Rows = Any
# A number, an array over groups, a schedule or a function of time.
Level = Any


class Declaration:
    """`groups` is the shape of each compartment, and `start` their first sizes."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.label = type(declared(model)).__name__
        self.is_discrete = getattr(model, "_is_discrete", False) is True
        self.compartments = self._read_compartments()
        self.actions = self._read_actions()
        self.discount = as_float_array(model.discount, "discount") if hasattr(model, "discount") else 0.0
        if jnp.ndim(self.discount):
            raise ValueError(
                f"{self.label}: discount must be one number, not shape {jnp.shape(self.discount)}"
            )

        given = self._returned("initial", model.initial())
        shapes = {name: jnp.shape(as_float_array(size, f"initial {name}")) for name, size in given.items()}
        try:
            self.groups = jnp.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"{self.label}: initial gives shapes that do not agree: {shapes}") from None
        self.start = self._by_compartment("initial", given)

    @property
    def size(self) -> int:
        return len(self.compartments) * math.prod(self.groups)

    def membership(self) -> np.ndarray:
        """Whether each action (row) is chosen in each compartment (column)."""
        rows = [[name in _choosers(action) for name in self.compartments] for action in self.actions.values()]
        return np.array(rows, dtype=bool).reshape(len(self.actions), len(self.compartments))

    def bounds(self, t: Array) -> tuple[Array, Array]:
        low = self._levels(t, "a bound", lambda action: action.bounds[0])
        return low, self._levels(t, "a bound", lambda action: action.bounds[1])

    def baseline(self, t: Array) -> Array:
        levels = self._levels(
            t, "the baseline", lambda action: 0.0 if action.baseline is None else action.baseline
        )
        low, high = self.bounds(t)
        return jnp.where(levels < low, low, jnp.where(levels > high, high, levels))

    def named_states(self, rows: Rows) -> OrderedDict[str, Array]:
        return OrderedDict(zip(self.compartments, rows, strict=True))

    def named_actions(self, rows: Rows) -> OrderedDict[str, Array]:
        return OrderedDict(zip(self.actions, rows, strict=True))

    def level_at(self, level: Level, t: Array, what: str) -> Array:
        """The value for each group of a number, an array, a schedule or a function of time."""
        if not callable(level):
            return self.over_groups(level, what)
        return call_safely(lambda t: self.over_groups(level(t), what), t)

    def over_groups(self, value: object, what: str) -> Array:
        if callable(value):
            raise ValueError(f"{self.label}: {what} is a function or schedule; call it with t")
        array = value if type(value) is float else as_float_array(value, f"{self.label}: {what}")
        try:
            return (
                jnp.full(self.groups, array, dtype=float)
                if type(array) is float
                else jnp.broadcast_to(array, self.groups)
            )
        except ValueError:
            raise ValueError(
                f"{self.label}: {what} has shape {jnp.shape(array)}, but the compartments that initial gives "
                f"have shape {self.groups}. An array lists groups; for a value at each time use ej.Schedule"
            ) from None

    def known(self, where: str, name: object) -> str:
        if name not in self.compartments:
            raise UnknownName(f"{self.label}.{where}: {unknown_name('compartment', name, self.compartments)}")
        return str(name)

    def _levels(self, t: Array, what: str, level: Callable[[Action], Level]) -> Array:
        rows = [self.level_at(level(action), t, f"{what} of {name}") for name, action in self.actions.items()]
        return jnp.stack(rows) if rows else jnp.zeros((0, *self.groups))

    def _by_compartment(self, method: str, returned: object) -> Rows:
        given = {self.known(method, name): value for name, value in self._returned(method, returned).items()}
        return tuple(
            self.over_groups(given.get(name, 0.0), f"{method}[{name!r}]") for name in self.compartments
        )

    def _returned(self, method: str, returned: object) -> Mapping[Any, Any]:
        if not isinstance(returned, Mapping):
            raise ValueError(f"{self.label}: {method} must return a dict, not {type(returned).__name__}")
        return returned

    def _edge(self, edge: object) -> Edge:
        if not isinstance(edge, tuple) or len(edge) != 2:
            raise ValueError(f"{self.label}: each key of rates is a pair (source, target), not {edge!r}")
        if edge[0] is None:
            raise ValueError(f"{self.label}: rates are per person, so the inflow {edge} belongs in births")
        return self.known("rates", edge[0]), None if edge[1] is None else self.known("rates", edge[1])

    def _read_compartments(self) -> tuple[str, ...]:
        names = self.model.compartments
        if not isinstance(names, tuple | list) or not names or not all(isinstance(n, str) for n in names):
            raise ValueError(f"{self.label}: compartments must be a tuple of names, not {names!r}")
        if len(set(names)) < len(names):
            raise ValueError(f"{self.label}: compartments has a name twice: {names}")
        return tuple(names)

    def _read_actions(self) -> dict[str, Action]:
        actions = self.model.actions
        if not isinstance(actions, Mapping) or not all(isinstance(a, Action) for a in actions.values()):
            raise ValueError(f"{self.label}: actions must be a dict from names to ej.Action, not {actions!r}")
        for name, action in actions.items():
            if name in self.compartments:
                raise ValueError(f"{self.label}: {name!r} names both an action and a compartment")
            for chooser in _choosers(action):
                self.known(f"actions[{name!r}]", chooser)
        return dict(actions)


def _choosers(action: Action) -> tuple[str, ...]:
    return (action.by,) if isinstance(action.by, str) else action.by
