"""`CompartmentModel`: the user declares the disease and the costs, and inherits the solvers."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from jax import Array
from jax.typing import ArrayLike

from epijax._core.arguments import whole_number
from epijax._core.model import Model
from epijax._core.status import SolveError, Status
from epijax._core.tracing import is_traced
from epijax._engine import chosen_paths, simulation
from epijax._engine.action import Action
from epijax._engine.faults import naming_faults
from epijax._engine.game import DEFAULT_INTERVALS
from epijax._engine.given import as_given, raise_if_out_of_bounds
from epijax._engine.path import Path
from epijax._engine.reproduction import reproduction_number
from epijax._engine.steady_state import SteadyState, steady_state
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
    __getattribute__ = object.__getattribute__  # for speed, as in `Result`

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
        step: float | None = None,
    ) -> Path:
        """The path when each action is at its baseline, or as given: a number, an array or a schedule.

        Steps adapt to meet `tolerance`. With a fixed `step`, a solve that misses it fails.
        """
        times, given = as_times(ts), as_given(self, actions)
        if step is not None and not is_traced(step) and not 0 < step < math.inf:
            raise ValueError(f"step must be in (0, inf), not {step}")
        accuracy = _accuracy(tolerance, max_steps=max_steps)
        try:
            return _solved(
                simulation.simulate, self, times, given, *accuracy, step if step is None else step * 1.0
            )
        except (SolveError, ValueError):
            raise_if_out_of_bounds(self, given, times)
            raise

    def equilibrium(
        self, ts: ArrayLike, *, tolerance: float = 1e-6, max_intervals: int | None = None
    ) -> Path:
        """The Nash path: each person minimises their own discounted cost, foreseeing the epidemic."""
        return _on_a_mesh(chosen_paths.equilibrium, self, as_times(ts), tolerance, max_intervals)

    def planner(self, ts: ArrayLike, *, tolerance: float = 1e-6, max_intervals: int | None = None) -> Path:
        """The path of least total cost: the cheaper of the best mitigation and the best suppression."""
        return _on_a_mesh(chosen_paths.planner, self, as_times(ts), tolerance, max_intervals)

    def steady_state(self) -> SteadyState:
        """The endemic Nash steady state, or the disease-free one where the disease cannot persist."""
        with naming_faults(self):
            return steady_state(self)

    def reproduction_number(self, t: ArrayLike = 0.0, infected: Sequence[str] | None = None) -> Array:
        """R0 from the next-generation matrix, with actions at their baseline at time `t`.

        `infected` names the compartments that carry the disease; by default they are read from the rates.
        """
        return reproduction_number(self, t, infected)


def _on_a_mesh(
    solve: Any, model: CompartmentModel, ts: Array, tolerance: Any, max_intervals: int | None
) -> Path:
    """Left to itself, a direct call that fills its mesh tries once more with room for more intervals."""
    if max_intervals is not None:
        return _solved(solve, model, ts, *_accuracy(tolerance, max_intervals=max_intervals))
    try:
        return _on_a_mesh(solve, model, ts, tolerance, DEFAULT_INTERVALS)
    except SolveError as error:
        if error.status != Status.INACCURATE:
            raise
    return _on_a_mesh(solve, model, ts, tolerance, 8 * DEFAULT_INTERVALS)


def _solved(solve: Any, model: CompartmentModel, *arguments: Any) -> Any:
    with naming_faults(model, lambda: solve.__wrapped__(model, *arguments)):
        return solve(model, *arguments)


def _accuracy(tolerance: Any, **limit: int) -> tuple[Any, ...]:
    if not is_traced(tolerance) and not 1e-13 <= tolerance <= 0.1:
        raise ValueError(f"tolerance must be in [1e-13, 0.1], not {tolerance}")
    return tolerance, *(whole_number(name, most, 16, 10**8) for name, most in limit.items())
