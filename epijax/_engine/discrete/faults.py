"""Naming what went wrong in a history, and in which period."""

import contextlib
import itertools
from collections import OrderedDict
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax._core.model import Model, raise_if_invalid
from epijax._core.solver import solver
from epijax._core.status import SolveError, Status, first_failure
from epijax._engine.calendar import LATE
from epijax._engine.constraints import constraints_at
from epijax._engine.deviation import Answer
from epijax._engine.discrete.anchors import linear_at_given_prices
from epijax._engine.discrete.history import History, Record
from epijax._engine.discrete.periods import are_whole, require_whole
from epijax._engine.faults import naming_faults
from epijax._engine.game import Chooser
from epijax._engine.market_faults import market_error
from epijax._engine.path import Appraisal, Path
from epijax._engine.prescribed_actions import Given, raise_if_out_of_bounds
from epijax._engine.prices import Quoted
from epijax._engine.pulse_table import PulseTable
from epijax._engine.system import WHOLE, Situation, System
from epijax._numerics.control_flow.trees import row
from epijax._numerics.difference_equations.problem import nodes

_CALLS = {"given": "simulate", "nash": "equilibrium", "planner": "planner"}
_IF_LINEAR = (
    "In discrete time such an action may overshoot and switch back in every period. Add a quadratic term to "
    "its cost, or use a CompartmentModel"
)


def raise_fault(status: Status, model: Model, chooser: Chooser, given: Given, history: History) -> None:
    for part in (model, *(level for level in given.values() if isinstance(level, Model))):
        raise_if_invalid(part)
    system, times = System(model), history.periods.time(nodes(history.records.code))
    require_whole(PulseTable.of(system, times[0], times[-1]).stated, "the dates of pulses")
    raise_if_out_of_bounds(model, given, times)
    k = int(np.argmax(history.records.code != 0))
    record, when = row(history.records, k), f" at t = {float(times[k]):g}"
    if status == Status.NOT_CLEARED:
        raise market_error(system, chooser, times, history.records.quote.cleared)  # type: ignore[union-attr]
    if status == Status.SHARES_ABOVE_ONE:
        raise_if_above_one(system, record.situation(model, times[k]), when)
    if status == Status.INFEASIBLE:
        raise SolveError(f"planner failed: {_worst_breach(model, history, times)}", status)
    if status in (Status.NOT_CONVEX, Status.NOT_CONVERGED):
        _raise_if_not_convex(system, chooser, status)
    for name, low, high in zip(system.actions, *system.bounds(times[k]), strict=True):
        if k and not np.all(low <= high):
            raise ValueError(f"{system.label}: the bounds of {name} are reversed{when}: ({low}, {high})")
    with naming_faults(model, lambda: _unchecked(system, history, times)):
        raise SolveError(f"{_CALLS[chooser]} failed: {status}", status)


def raise_if_above_one(system: System, now: Situation, when: str = "") -> None:
    for name, share in system.leaving(now).items():
        if np.any(share > WHOLE):
            raise ValueError(
                f"{system.label}: the shares that leave {name} sum to {np.max(share):.6g}{when}, which is "
                "more than one. In discrete time rates are the shares who move in one period, so shorten the "
                "period, or write a share as 1 - exp(-rate)"
            ) from None


@contextlib.contextmanager
def naming_shares(model: Model) -> Iterator[None]:
    """For a steady state, whose sizes are lost with its failure."""
    try:
        yield
    except SolveError as error:
        if error.status != Status.SHARES_ABOVE_ONE:
            raise
        system, t = System(model), jnp.asarray(LATE)
        raise_if_above_one(system, system.situation(t, system.start, system.baseline(t), system.baseline(t)))
        raise ValueError(f"{system.label}: in the steady state {error.status}") from None


def with_valid_shares(model: Model, t: Array, value: Array) -> Array:
    """`value`, if the shares at the start are valid in period `t`."""
    try:
        return _with_valid_shares(model, t, value).value
    except SolveError:
        system = System(model)
        raise_if_above_one(system, system.situation(t, system.start, system.baseline(t), system.baseline(t)))
        raise


@solver
def _with_valid_shares(model: Model, t: Array, value: Array) -> Answer:
    system = System(model)
    leaving = system.leaving(system.situation(t, system.start, system.baseline(t), system.baseline(t)))
    checks = ((~jnp.any(share > WHOLE), Status.SHARES_ABOVE_ONE) for share in leaving.values())
    return Answer(value, _code=first_failure((are_whole(t), Status.INVALID_TIMES), *checks))


def _raise_if_not_convex(system: System, chooser: Chooser, status: Status) -> None:
    failed, linear = f"{_CALLS[chooser]} failed", linear_at_given_prices(system, chooser == "planner")
    if names := " and ".join(itertools.compress(system.actions, linear)):
        message = f"the cost of {names} is linear, and no solution was found. {_IF_LINEAR}"
        raise SolveError(f"{failed}: {message}", status)
    if status == Status.NOT_CONVEX:
        raise SolveError(f"{failed}: an action has no single best value; make its cost convex", status)


def _worst_breach(model: Model, history: History, times: Array) -> str:
    def values(t: Array, record: Record) -> dict[str, Array]:
        system = System(Quoted(model, record.quote))
        return {
            name: jnp.max(g)
            for name, g in constraints_at(system, t, record.people, record.actions).items()
            if g.size
        }

    along = jax.vmap(values)(times, history.records)
    name = max(along, key=lambda name: np.max(along[name]) / (np.max(abs(along[name])) or 1.0))
    k = np.argmax(along[name])
    return (
        f"the constraint {name!r} cannot be met. The nearest path breaks it by {along[name][k]:.3g} at "
        f"t = {times[k]:g}; relax it, or widen the bounds of the actions"
    )


def _unchecked(system: System, history: History, times: Array) -> Path:
    records = history.records
    states, actions = (
        jax.vmap(system.named_states)(records.people),
        jax.vmap(system.named_actions)(records.actions),
    )
    triggers = (
        OrderedDict() if records.positions is None else jax.vmap(system.named_triggers)(records.positions)
    )
    return Path(times, history.cost, states, actions, OrderedDict(), Appraisal(), _triggers=triggers)
