"""The equilibrium's path and the planner's: a solve over the horizon, and a report at the times asked for.

The two are compiled apart, so that a new length of `ts` compiles only the report.
"""

import functools
import inspect
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from epijax._core.model import Model
from epijax._core.result import KEPT, Result
from epijax._core.solver import has_failed, raise_failure, stage
from epijax._core.status import Status, first_failure
from epijax._engine.appraisal import SolvedAppraisal
from epijax._engine.choice import strays
from epijax._engine.continued import is_leg
from epijax._engine.edge_faults import holds_at_the_end, naming_edges
from epijax._engine.faults import NEGLIGIBLE_RATE, fault_at_start, lowest_rate, naming_faults, refuse_triggers
from epijax._engine.game import Accuracy, Chooser, Game
from epijax._engine.horizon import Moment, Plan
from epijax._engine.market_faults import naming_markets
from epijax._engine.methods import pose
from epijax._engine.report import Report, assembled
from epijax._engine.smoothness import solve_checked
from epijax._engine.solving import total_cost
from epijax._engine.system import Flows, Situation, System
from epijax._engine.times import times_are_valid
from epijax._numerics.boundary_value.problem import Point, Span, Time
from epijax._numerics.boundary_value.solution import Solution
from epijax._numerics.control_flow.trees import row


class Solved(Result):
    """`flows` have passed, and the cost `paid` has been, by the start of each interval."""

    cost: Array
    game: Game = eqx.field(metadata=KEPT)
    solution: Solution = eqx.field(metadata=KEPT)
    flows: Flows = eqx.field(metadata=KEPT)
    paid: Array = eqx.field(metadata=KEPT)


def chosen_path(
    model: Model, span: Array, ts: Array, marks: tuple[Array, ...], chooser: Chooser, accuracy: Accuracy
) -> Plan:
    """The path over `span`, at `ts` and at each of `marks`."""

    def stages(solve: Callable[..., Solved], report: Callable[..., Report]) -> tuple[Solved, Plan]:
        solved = solve(model, span, accuracy)
        found = report(model, span, ts, marks, solved)
        appraisal = assembled(
            SolvedAppraisal,
            model=model,
            horizon=span,
            ts=ts,
            tolerance=accuracy.tolerance,
            max_step=accuracy.max_step,
            game=solved.game,
            solution=solved.solution,
            private_values=found.values,
            cut=None,
        )
        return solved, (found.path(solved.cost, appraisal), found.moments)

    solve = planner if chooser == "planner" else equilibrium
    solved, plan = stages(solve, report)
    # Only this waits for the solve, which has been running all the while.
    if has_failed(plan[0]._code):
        unchecked = lambda: stages(inspect.unwrap(solve), inspect.unwrap(report))[1][0]
        with naming_faults(model, unchecked), naming_markets(model, chooser, span), naming_edges():
            raise_failure(Status(int(plan[0]._code)), solve.__name__, model, solved)
    return plan


@stage
def equilibrium(model: Model, horizon: Float[Array, " 2"], accuracy: Accuracy) -> Solved:
    return _solved(model, horizon, "nash", accuracy)


@stage
def planner(model: Model, horizon: Float[Array, " 2"], accuracy: Accuracy) -> Solved:
    return _solved(model, horizon, "planner", accuracy)


def _solved(model: Model, horizon: Array, chooser: Chooser, accuracy: Accuracy) -> Solved:
    system = System(model)
    refuse_triggers(system, "planner" if chooser == "planner" else "equilibrium")
    fault = _fault_in_declaration(*lax.stop_gradient((model, horizon)))
    game, solution, code = solve_checked(
        pose(model, horizon, chooser, {}, accuracy), accuracy, wanted=fault == 0
    )
    totals, so_far = solution.integrals(functools.partial(_accruing, game))
    cost = total_cost(game, solution, totals.paid)
    jumps = jnp.any(jnp.all(totals.flatness > 0, axis=0))
    # A search that follows smooth actions fails on a linear cost, however much room it has.
    is_stalled = (code == Status.INACCURATE) | (code == Status.NOT_CONVERGED)
    code = first_failure(
        (fault == 0, fault),
        (~(is_stalled & jumps & game.has_linear_cost(*solution.mesh.node(0))), Status.NOT_CONVEX),
        (code == 0, code),
        (~(totals.negativity < 0), Status.NEGATIVE_RATE),
        (holds_at_the_end(model, game, solution), Status.INFEASIBLE),
        (~jumps, Status.NOT_CONVEX),
        (jnp.isfinite(cost), Status.NOT_FINITE),
    )
    return Solved(cost, game, solution, so_far.flows, so_far.paid, _code=code)


class _Accruals(NamedTuple):
    """What adds up along a path. The last two show a negative rate, and an objective that is not convex."""

    flows: Flows
    paid: Array
    negativity: Array
    flatness: Array


def _accruing(game: Game, t: Time, z: Point, span: Span) -> _Accruals:
    at = game.instant(t, *jnp.split(z, 2))
    actions = game.choose(at, span)
    now = at.facing(actions, actions)
    negativity = lax.stop_gradient(jnp.minimum(lowest_rate(now) + NEGLIGIBLE_RATE, 0.0))
    flows = game.system.flows(now, at.people)
    return _Accruals(flows, game.discounted_cost(at, now), negativity, game.flatness(at, actions))


def _fault_in_declaration(model: Model, horizon: Array) -> Array:
    system = System(model)
    fault = fault_at_start(system, horizon, system.baseline(horizon[0]))
    return first_failure(
        (times_are_valid(horizon), Status.INVALID_TIMES),
        (fault == 0, fault),
        (~jnp.any(strays(system, horizon[0])), Status.INVALID_PARAMETERS),
    )


@stage
def report(model: Model, span: Array, ts: Array, marks: tuple[Array, ...], solved: Solved) -> Report:
    game, solution, system = solved.game, solved.solution, System(model)
    stated = jnp.hstack([ts, *marks])
    times = game.report_times(stated)

    def rates(t: Time, z: Point, span: Span) -> tuple[Flows, Array]:
        at = game.instant(t, *jnp.split(z, 2))
        actions = game.choose(at, span)
        now = at.facing(actions, actions)
        return system.flows(now, at.people), game.discounted_cost(at, now)

    def at_time(stated: Time, t: Time) -> tuple[Moment, Array, OrderedDict[str, Array]]:
        k, fraction = solution.locate(t)
        piece = solution.piece(k)
        u, values = jnp.split(piece.at(fraction)[1], 2)
        # The model as given, not as nudged, so that a step is reported from its own date on.
        at = game.priced(game.instant(stated, u, values)._replace(model=model))
        actions = game.reported(at)
        so_far = jax.tree.map(jnp.add, row((solved.flows, solved.paid), k), piece.integral(rates, fraction))
        states = system.named_states(game.coordinates.sizes(u, exact=True).reshape(at.people.shape))
        moment = Moment(states, system.named_actions(actions), OrderedDict(), *so_far)
        return moment, at.values, System(at.model).prices(stated, at.people, actions)

    moments, values, prices = jax.vmap(at_time, out_axes=(0, 1, 0))(stated, times)
    moments = moments._replace(flows=_with_pulses(moments.flows, game, solution, times))
    code = first_failure(
        (times_are_valid(ts, may_repeat=is_leg(model)) & (ts[-1] <= span[1]), Status.INVALID_TIMES),
        (solved._code == 0, solved._code),
        *((jnp.all(jnp.isfinite(rows)), Status.NOT_FINITE) for rows in (moments.actions | prices).values()),
    )
    path, prices = jax.tree.map(lambda rows: rows[: len(ts)], (moments, prices))
    return Report(
        ts,
        path.states,
        path.actions,
        path.triggers,
        prices,
        path.flows,
        None if game.chooser == "planner" else values[:, : len(ts)],
        [row(moments, len(ts) + k) for k in range(len(marks))],
        _code=code,
    )


def _with_pulses(flows: Flows, game: Game, solution: Solution, ts: Array) -> Flows:
    """`flows`, plus those whom pulses have moved by each reported time."""
    if not game.has_impulses:
        return flows
    system, dates = game.system, game.pulses.dates
    acts = (dates > game.first) & (dates < game.last)

    def moved(date: Time, pulse: Situation) -> Flows:
        # On a break the solution has the value from before it.
        people = game.coordinates.sizes(solution.at(date)[: system.size], exact=True)
        return system.flows(pulse, people.reshape(-1, *system.groups))

    each = jax.vmap(moved)(jnp.where(acts, dates, game.first), game.pulses.each(system))
    passed = (acts & (dates < ts[:, None])).astype(float)
    so_far = OrderedDict((edge, jnp.tensordot(passed, rows, axes=1)) for edge, rows in each.items())
    return flows | OrderedDict((edge, flows.get(edge, 0.0) + rows) for edge, rows in so_far.items())
