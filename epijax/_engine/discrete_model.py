"""`DiscreteModel`: the same declaration as a `CompartmentModel`, with time in whole periods."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from jax import Array
from jax.typing import ArrayLike

from epijax._core.arguments import as_tolerance
from epijax._core.model import as_float_array
from epijax._core.ranges import Parameter
from epijax._core.types import Numbers
from epijax._engine.declared_model import DeclaredModel
from epijax._engine.discrete.faults import naming_shares, with_valid_shares
from epijax._engine.discrete.paths import Solving
from epijax._engine.discrete.periods import as_room, require_whole
from epijax._engine.faults import naming_faults
from epijax._engine.game import Chooser
from epijax._engine.horizon import as_horizon
from epijax._engine.news import News, as_news
from epijax._engine.path import Path
from epijax._engine.prescribed_actions import Given, as_given
from epijax._engine.reproduction import reproduction_number
from epijax._engine.steady_state import SteadyState, steady_state
from epijax._engine.times import as_times


class DiscreteModel(DeclaredModel):
    """People move between `compartments`, pay costs and choose `actions`, one period at a time.

    It is declared as a `CompartmentModel` is, and a period is one unit of time. `rates` are the shares who
    move in one period, all from the sizes at its start. `costs` are paid at its start, and the next period's
    count `exp(-discount)` times as much. From time 0 to T, costs are paid in periods 0 to T - 1, and
    `terminal_costs` at T.

    Examples:
        >>> import epijax as ej
        >>> class Weekly(ej.DiscreteModel):
        ...     compartments = ("S", "I", "R")
        ...     actions = {"x": ej.Action(by="S", bounds=(0, 1))}
        ...     def initial(self):
        ...         return {"S": 0.99, "I": 0.01}
        ...     def rates(self, t, state, own, crowd):
        ...         return {("S", "I"): (1 - own.x) * state.I, ("I", "R"): 0.5}
        ...     def costs(self, t, state, own, crowd):
        ...         return {"S": own.x**2 / 2, "I": 2.0}
        >>> Weekly().simulate([0, 1])["I"].round(6).tolist()
        [0.01, 0.0149]
    """

    _is_discrete: ClassVar[bool] = True

    def simulate(
        self,
        ts: Numbers,
        actions: Mapping[str, Parameter] | None = None,
        *,
        news: News | None = None,
        max_periods: int | None = None,
    ) -> Path:
        """The path when nobody chooses: each action is as given, or else at its baseline.

        Args:
            ts: Rising whole times at which to report. The first is the start.
            actions: A number, an array over groups or a function of time for any of the actions, by name.
            news: Pairs `(date, model)`. From each date on, the path follows that model.
            max_periods: Room for the periods, if `ts` is traced and so cannot be read. By default there is
                room for 1,024, or for all that `ts` lists.

        Returns:
            A `Path`.

        Raises:
            ValueError: If a parameter or an argument is invalid, a time is not whole, or the shares that
                leave a compartment sum to more than one.
            SolveError: If a market cannot clear. Under a JAX transformation, `ok` is false for either.
        """
        return _solved(self, "given", as_given(self, actions), ts, None, news, 1e-6, max_periods)

    def equilibrium(
        self,
        ts: Numbers,
        *,
        tolerance: float = 1e-6,
        horizon: ArrayLike | None = None,
        news: News | None = None,
        max_periods: int | None = None,
    ) -> Path:
        """The Nash path: each person minimises their own discounted cost, foreseeing the epidemic and prices.

        With prices, this is the competitive equilibrium under perfect foresight. At the horizon nobody pays
        or moves, and the actions shown are those that people would choose if there were one more period.

        Args:
            ts: Rising whole times at which to report. The first is the start.
            tolerance: The relative error allowed in the path.
            horizon: How far people look ahead, and `cost` and `value` run: by default the last of `ts`. It
                may be later, or `jnp.inf`, where `terminal_costs` play no part.
            news: Pairs `(date, model)`. People plan as if their model held for ever. At each date they are
                surprised by the next, and plan again. `cost` is then what they actually paid.
            max_periods: As for `simulate`.

        Returns:
            A `Path`, whose `regret` says how near to an equilibrium it is.

        Raises:
            ValueError: As for `simulate`, or if the model has triggers.
            SolveError: If no equilibrium is found. Under a JAX transformation, `ok` is false instead.

        Examples:
            >>> import epijax as ej
            >>> round(float(ej.models.SIRMacro().equilibrium(range(251))["I"].max()), 4)
            0.0523
        """
        return _solved(self, "nash", {}, ts, horizon, news, tolerance, max_periods)

    def planner(
        self,
        ts: Numbers,
        *,
        tolerance: float = 1e-6,
        horizon: ArrayLike | None = None,
        news: News | None = None,
        max_periods: int | None = None,
    ) -> Path:
        """The path of least total cost: the cheapest from four starts, between no effort and suppression.

        The planner knows that markets clear, and keeps to any `planner_constraints`. The arguments `ts`,
        `tolerance`, `horizon`, `news` and `max_periods`, the result and the failures are those of
        `equilibrium`.
        """
        return _solved(self, "planner", {}, ts, horizon, news, tolerance, max_periods)

    def steady_state(self) -> SteadyState:
        """The endemic Nash steady state, or the disease-free one where the disease cannot persist.

        Returns:
            A `SteadyState`, whose `cost` and flows are those of one period.

        Raises:
            ValueError: If a parameter or a share is invalid, or the model has triggers or pulses.
            SolveError: If the model settles at no single state. Under a JAX transformation, `ok` is false.
        """
        with naming_faults(self), naming_shares(self):
            return steady_state(self)

    def reproduction_number(self, t: ArrayLike = 0.0, infected: Sequence[str] | None = None) -> Array:
        """R0 from the next-generation matrix, with actions at their baseline in period `t`.

        Args:
            t: The period in which to read the shares.
            infected: The compartments that carry the disease. By default they are read from the rates.

        Returns:
            One number, which is the spectral radius if there are groups.

        Raises:
            ValueError: If a share is invalid, or the rates hold no flow of new infections.
            SolveError: If cases never end. Under a JAX transformation it is NaN instead.
        """
        require_whole(time := as_float_array(t, "t"), "times")
        return with_valid_shares(self, time, reproduction_number(self, time, infected))


def _solved(
    model: DiscreteModel,
    chooser: Chooser,
    given: Given,
    ts: Numbers,
    horizon: ArrayLike | None,
    news: News | None,
    tolerance: float,
    max_periods: int | None,
) -> Path:
    times = as_times(ts)
    last = as_horizon(horizon, times)
    revisions = as_news(news, model, times, last)
    require_whole(times, "ts")
    if last is not None:
        require_whole(last, "horizons")
    for date, _ in revisions:
        require_whole(date, "the dates of news")
    solving = Solving(chooser, given, as_tolerance(tolerance), as_room(max_periods, times, last))
    return solving.until(last).path(model, times, revisions)
