"""What `optimize` returns."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jax import Array

from epijax._core.figures import new_figure
from epijax._core.result import KEPT, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Optimum(Result):
    """The best policy found: the `model` that holds it, its free `parameters` by name, and its `value`.

    `multipliers[name]` is the fall in `value` for each unit by which that constraint is eased. `residual`
    is the error in the first-order conditions, relative to the cost or its slope, and `violation` is the
    largest constraint above zero. `history` holds the `value`, `violation` and `residual` at each of the
    `steps`, and `start_values` the value reached from each start, or NaN where that search failed.
    """

    model: Any
    parameters: dict[str, Array]
    value: Array
    multipliers: dict[str, Array]
    residual: Array = eqx.field(metadata=KEPT)
    violation: Array = eqx.field(metadata=KEPT)
    steps: Array = eqx.field(metadata=KEPT)
    history: dict[str, Array] = eqx.field(metadata=KEPT)
    start_values: Array = eqx.field(metadata=KEPT)

    def plot(self) -> "Figure":
        """Draw the history of the search."""
        if np.ndim(self._code):
            raise ValueError("plot needs one optimum, not a batch")
        figure, (above, below) = new_figure(2, sharex=True)
        steps = np.arange(1, len(self.history["value"]) + 1)
        above.plot(steps, self.history["value"], marker=".")
        above.set_ylabel("cost")
        for name in ("residual", "violation") if self.multipliers else ("residual",):
            errors = np.asarray(self.history[name])
            below.semilogy(steps, np.where(errors > 0, errors, np.nan), marker=".", label=name)
        below.set(xlabel="step", ylabel="error")
        below.locator_params(axis="x", integer=True)
        below.legend(frameon=False)
        return figure

    def _rows(self) -> list[tuple[Any, ...]]:
        prices = [(f"price of {name}", price) for name, price in self.multipliers.items()]
        checks = [(name, getattr(self, name)) for name in ("residual", "violation", "steps")]
        return [("value", self.value), *self.parameters.items(), *prices, *checks]
