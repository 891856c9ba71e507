"""The path of a model whose actions are given."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from epijax._core.solver import solver
from epijax._core.status import Status, first_failure
from epijax._engine.appraisal import GivenAppraisal
from epijax._engine.faults import NEGLIGIBLE_RATE, fault_at_start
from epijax._engine.given import actions_at, within_bounds
from epijax._engine.path import Path
from epijax._engine.switches import switch_dates, with_distinct_dates
from epijax._engine.system import Named, Rows, System, total
from epijax._numerics.ode import solve_ode


@solver
def simulate(
    model: Any, ts: Array, given: dict[str, Any], tolerance: Any, max_steps: int, step: float | None = None
) -> Path:
    system = System(model)
    has_costs = _has_costs(system, given, ts[0])

    def field(t: Array, state: Rows, args: Any) -> tuple[Rows, Any]:
        model, given, t0 = args
        system = System(model)
        actions = actions_at(system, given, t)
        now = system.situation(t, state, actions, actions)
        flows = system.flows(now, state)
        # Nobody's steps should pay for costs that the model does not have.
        cost = jnp.exp(-system.discount * (t - t0)) * total(state, now.costs) if has_costs else None
        lowest = functools.reduce(
            jnp.minimum, map(jnp.min, (*now.rates.values(), *now.births.values())), jnp.zeros(())
        )
        return system.change(flows), (flows, cost, jnp.minimum(lowest + NEGLIGIBLE_RATE, 0.0))

    nudged_model, nudged_given = with_distinct_dates((model, given), ts)
    nudged = System(nudged_model)
    solution = solve_ode(
        field,
        system.start,
        ts,
        (nudged_model, nudged_given, ts[0]),
        breaks=switch_dates(nudged, lambda t: actions_at(nudged, nudged_given, t)),
        tolerance=tolerance,
        max_steps=max_steps,
        step=step,
        events=True,
    )
    states, (flows, _, _), code = solution
    last, (_, running_cost, negativity) = solution.final
    terminal_cost = total(last, system.terminal_costs(last))
    cost = (running_cost if has_costs else 0) + jnp.exp(-system.discount * (ts[-1] - ts[0])) * terminal_cost
    actions = jax.vmap(lambda t: actions_at(system, given, t), out_axes=1)(ts)

    fault = fault_at_start(system, ts, actions[:, 0])
    code = first_failure(
        (fault == 0, fault),
        *((inside, Status.INVALID_PARAMETERS) for inside in within_bounds(system, given, ts).values()),
        (code == 0, code),
        (negativity == 0, Status.NEGATIVE_RATE),
        (jnp.isfinite(cost), Status.NOT_FINITE),
    )
    appraisal = GivenAppraisal(model, ts, given, tolerance)
    return Path(
        ts, cost, system.named_states(states), system.named_actions(actions), flows, appraisal, _code=code
    )


def _has_costs(system: System, given: dict[str, Any], t: Array) -> bool:
    actions = Named("action", system.actions, actions_at(system, given, t))
    return bool(
        system.model.costs(t, Named("compartment", system.compartments, system.start), actions, actions)
    )
