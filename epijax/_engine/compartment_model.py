"""`CompartmentModel`: the user declares the disease and the costs, and inherits the solvers."""

from collections.abc import Mapping
from typing import Any, ClassVar

from jax import Array
from jax.typing import ArrayLike

from epijax._core.model import Model
from epijax._core.status import SolveError
from epijax._core.tracing import is_traced
from epijax._engine import chosen_paths, simulation
from epijax._engine.action import Action
from epijax._engine.faults import naming_faults
from epijax._engine.game import DEFAULT_INTERVALS
from epijax._engine.given import as_given, raise_if_out_of_bounds
from epijax._engine.path import Path
from epijax._engine.times import as_times


class CompartmentModel(Model):
    """People move between `compartments`, pay costs and choose `actions`.

    A subclass annotates its parameters and defines `initial` and `rates`; the rest is optional. A parameter
    named `discount` is the discount rate, which is zero without one. In each method, `state.I` is the size
    of compartment I, `own.x` is one person's action x and `crowd.x` is everyone else's.
    """

    compartments: ClassVar[tuple[str, ...]] = ()
    actions: ClassVar[Mapping[str, Action]] = {}
    _declarations = ("compartments", "actions")

    def initial(self) -> dict[str, Any]:
        """The size of each compartment at the start. Those left out are empty; arrays make groups."""
        raise ValueError(f"{type(self).__name__} must define initial(self)")

    def rates(self, t: Array, state: Any, own: Any, crowd: Any) -> dict[Any, Any]:
        """The rate per person of each move `(source, target)`. A target of `None` leaves the population."""
        raise ValueError(f"{type(self).__name__} must define rates(self, t, state, own, crowd)")

    def costs(self, t: Array, state: Any, own: Any, crowd: Any) -> dict[str, Any]:
        """The cost per person and unit of time in each compartment."""
        return {}

    def transfers(self, t: Array, state: Any, own: Any, crowd: Any) -> dict[str, Any]:
        """Payments received per person and unit of time. They move choices but are no social cost."""
        return {}

    def births(self, t: Array, state: Any) -> dict[str, Any]:
        """People entering each compartment from outside, per unit of time."""
        return {}

    def terminal_costs(self, state: Any) -> dict[str, Any]:
        """The cost per person of being in each compartment at the horizon."""
        return {}

    def simulate(
        self,
        ts: ArrayLike,
        actions: dict[str, Any] | None = None,
        *,
        tolerance: float = 1e-6,
        max_steps: int = 100_000,
    ) -> Path:
        """The path when each action is at its baseline, or as given: a number, an array or a schedule."""
        times, given = as_times(ts), as_given(self, actions)
        arguments = (self, times, given, tolerance, max_steps)
        with naming_faults(self, lambda: simulation.simulate.__wrapped__(*arguments)):  # type: ignore[attr-defined]
            try:
                return simulation.simulate(*arguments)
            except SolveError:
                raise_if_out_of_bounds(self, given, times)
                raise

    def equilibrium(self, ts: ArrayLike, *, tolerance: float = 1e-6, max_intervals: int = DEFAULT_INTERVALS) -> Path:
        """The Nash path: each person minimises their own discounted cost, foreseeing the epidemic."""
        return _solved(chosen_paths.equilibrium, self, as_times(ts), *_accuracy(tolerance, max_intervals))

    def planner(self, ts: ArrayLike, *, tolerance: float = 1e-6, max_intervals: int = DEFAULT_INTERVALS) -> Path:
        """The path of least total cost: the cheaper of the best mitigation and the best suppression."""
        return _solved(chosen_paths.planner, self, as_times(ts), *_accuracy(tolerance, max_intervals))


def _solved(solve: Any, model: CompartmentModel, *arguments: Any) -> Any:
    with naming_faults(model, lambda: solve.__wrapped__(model, *arguments)):
        return solve(model, *arguments)


def _accuracy(tolerance: Any, limit: int) -> tuple[Any, int]:
    if not is_traced(tolerance) and not 1e-12 <= tolerance <= 0.1:
        raise ValueError(f"tolerance must be in [1e-12, 0.1], not {tolerance}")
    if not isinstance(limit, int) or not 32 <= limit <= 10**7:
        raise ValueError(f"the most steps or intervals must be a whole number in [32, 1e7], not {limit!r}")
    return tolerance, limit
