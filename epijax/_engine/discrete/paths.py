"""The `Path` of a model in discrete time, put together from finite solves as its horizon and news require.

A solve and its report are compiled apart, so that a new length of `ts` compiles only the report.
"""

import contextlib
import dataclasses
import math
from collections import OrderedDict
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from epijax._core.model import Model
from epijax._core.solver import has_failed, stage
from epijax._core.status import SolveError, Status, first_failure
from epijax._engine.continued import is_leg, with_ending
from epijax._engine.deviation import Cut
from epijax._engine.discrete import deviation
from epijax._engine.discrete.anchors import linear_at_given_prices
from epijax._engine.discrete.faults import raise_fault
from epijax._engine.discrete.history import History, added
from epijax._engine.discrete.periods import are_whole, room_for
from epijax._engine.discrete.simulation import simulate
from epijax._engine.discrete.solving import chosen
from epijax._engine.discrete.transition import floor
from epijax._engine.faults import refuse_triggers
from epijax._engine.game import Chooser
from epijax._engine.horizon import Clock, Forever, Moment, Plan
from epijax._engine.path import Appraisal
from epijax._engine.plans import Planning
from epijax._engine.prescribed_actions import Given
from epijax._engine.report import Report, assembled
from epijax._engine.system import System
from epijax._engine.times import times_are_valid
from epijax._numerics.control_flow.trees import row

DISCRETE = Clock(
    lambda rate: -jnp.expm1(jnp.negative(rate)), lambda rate: jnp.exp(jnp.negative(rate)), jnp.ceil, early=0.0
)
_ROOM_IF_ENDLESS = 2**13  # so that the solves that seek a cut-off share one compilation


class Solving(NamedTuple):
    """The `FiniteSolver` of a `DiscreteModel`. With no `room`, each solve has enough for its own span."""

    chooser: Chooser
    given: Given
    tolerance: ArrayLike
    room: int | None

    def until(self, horizon: Array | float | None) -> Planning:
        return Planning(self, Forever(DISCRETE, private=self.chooser == "nash"), horizon, self.tolerance)

    def __call__(self, model: Model, span: Array, ts: Array, marks: tuple[Array, ...]) -> Plan:
        room = self.room or max(_ROOM_IF_ENDLESS, room_for(span[0], span[1], 2 * len(ts)))
        if self.chooser == "given":
            return self._reported(model, simulate(model, span, self.given, room), ts, marks)
        problem = model, span, self.chooser == "planner", self.tolerance, room
        try:
            return self._reported(model, chosen(*problem), ts, marks)
        except SolveError as error:
            # A cost may be linear only in its numbers.
            if error.status == Status.NOT_CONVEX and not all(
                linear_at_given_prices(System(model), self.chooser == "planner")
            ):
                with contextlib.suppress(SolveError):
                    return self._reported(model, chosen(*problem, all_linear=True), ts, marks)
            raise

    def _reported(self, model: Model, history: History, ts: Array, marks: tuple[Array, ...]) -> Plan:
        found = report(model, history._replace(records=history.records._replace(outlook=None)), ts, marks)
        appraisal = assembled(
            HistoryAppraisal,
            model=model,
            history=history,
            ts=found.ts,
            tolerance=self.tolerance,
            chooser=self.chooser,
            cut=None,
        )
        path = found.path(history.cost, appraisal)
        # Only this waits for the solve, which has been running all the while.
        if has_failed(found._code):
            raise_fault(Status(int(found._code)), model, self.chooser, self.given, history)
        return path, found.moments


@stage
def report(model: Model, history: History, ts: Float[Array, " times"], marks: tuple[Array, ...]) -> Report:
    system, periods, (flows, paid) = System(model), history.periods, history.so_far()

    def moment(t: Array, *, after_pulses: bool) -> Moment:
        record, so_far = row((history.records, (flows, paid)), periods.node(t))
        state = record if after_pulses else record.start
        return Moment(
            system.named_states(
                jnp.where(state.people <= floor(), 0.0, state.people) if after_pulses else state.people
            ),
            system.named_actions(record.actions),
            OrderedDict() if state.positions is None else system.named_triggers(state.positions),
            added(so_far[0], record.start.pulsed) if after_pulses else so_far[0],
            so_far[1],
        )

    quotes, times = history.records.quote, jnp.hstack([ts, *marks])
    prices = OrderedDict() if quotes is None else system.price_list.named(quotes.prices[periods.node(ts)])
    are_valid = times_are_valid(ts, may_repeat=is_leg(model)) & are_whole(times)
    code = first_failure(
        (are_valid, Status.INVALID_TIMES),
        (history.code == 0, history.code),
        (jnp.isfinite(history.cost), Status.INVALID_PARAMETERS),  # a given schedule that is invalid
        (jnp.round(ts[-1]) <= periods.time(periods.last), Status.INVALID_TIMES),
    )
    now = jax.vmap(lambda t: moment(t, after_pulses=True))(ts)
    moments = [moment(t, after_pulses=False) for t in marks]
    return Report(ts, now.states, now.actions, now.triggers, prices, now.flows, None, moments, _code=code)


class HistoryAppraisal(Appraisal):
    model: Model
    history: History
    ts: Array
    tolerance: ArrayLike
    chooser: Chooser = eqx.field(static=True)
    cut: Cut | None = None

    def cut_off(self, time: Array, values: Array) -> Self:
        return dataclasses.replace(self, cut=Cut(time, values))

    def values(self) -> dict[str, Array]:
        system = System(self.model)
        refuse_triggers(system, "a value or a regret")
        return system.named_states(deviation.values(self.model, self.history, self.ts, self.cut).value)

    def regret(self) -> Array:
        refuse_triggers(System(self.model), "a value or a regret")
        return deviation.regret(self.model, self.history).value

    def subsidies(self) -> dict[str, Array]:
        if self.chooser == "planner":
            return System(self.model).named_actions(
                deviation.pigouvian_subsidy(self.model, self.history, self.ts).value
            )
        periods, room = self.history.periods, len(self.history.records.cost) - 1
        model, last = (
            (self.model, periods.time(periods.last))
            if self.cut is None
            else (with_ending(self.model, None), math.inf)
        )
        planning = Solving("planner", {}, self.tolerance, room).until(last)
        return planning.leg(model, periods.first, self.ts)[0]._appraise("subsidies")
