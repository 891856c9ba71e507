"""The equilibrium's history and the planner's: where the search starts, and the checks on what it finds."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from epijax._core.model import Model
from epijax._core.solver import first_stage
from epijax._core.status import Status, first_failure
from epijax._core.types import Flag, Index
from epijax._engine.choice import strays
from epijax._engine.discrete.anchors import linear_at_given_prices
from epijax._engine.discrete.game import Choice, DiscreteGame
from epijax._engine.discrete.history import History, Record, fault_in_declaration
from epijax._engine.discrete.periods import Periods
from epijax._engine.discrete.simulation import simulate
from epijax._engine.faults import refuse_triggers
from epijax._engine.frozen import first_values, seed_share, shared_values
from epijax._engine.markets import first_quote
from epijax._engine.smoothness import rough_parts
from epijax._engine.system import System
from epijax._numerics.difference_equations.constraints import with_derivatives
from epijax._numerics.difference_equations.multistart import Starts, solve
from epijax._numerics.difference_equations.problem import each_node, nodes
from epijax._numerics.roots.complementarity import interior
from epijax._programs.roughness import state_gaps

# Times the private value of a case: a usual externality, and enough to shut down even a large outbreak.
_MITIGATION, _LEAST_SUPPRESSION = 4.0, 100.0


@first_stage
def chosen(
    model: Model,
    span: Float[Array, " 2"],
    is_planner: bool,
    tolerance: ArrayLike,
    room: int,
    all_linear: bool = False,
) -> History:
    """With `all_linear`, every action is solved for as if its cost were linear, whatever its formula."""
    system, (periods, timing) = System(model), Periods.of(span, room)
    refuse_triggers(system, "planner" if is_planner else "equilibrium")
    if not system.actions:
        return simulate(model, span, {}, room)
    linear = (
        (True,) * len(system.actions) if all_linear else linear_at_given_prices(system, planner=is_planner)
    )
    game = DiscreteGame.of(model, periods, room + 1, linear, is_planner=is_planner)
    fixed = lax.stop_gradient(game)
    fault = fault_in_declaration(system, span, system.baseline(periods.first))
    before = first_failure(
        (timing == 0, timing),
        (fault == 0, fault),
        (~jnp.any(strays(fixed.system, periods.first)), Status.INVALID_PARAMETERS),
    )
    solution = solve(
        fixed, _starts(fixed), jnp.asarray(tolerance), before == 0, room + 1, minimise=is_planner
    )
    (game, points), found = with_derivatives(game, solution), solution.found
    records, is_flat, is_unsound = each_node(game.record, found.trajectory._replace(points=points))
    after = first_failure(
        (~solution.is_infeasible, Status.INFEASIBLE),
        (~jnp.any(jnp.where(found.converged, is_unsound, is_flat)), Status.NOT_CONVEX),
        (not is_planner or ~_crosses_a_jump(fixed, lax.stop_gradient(records)), Status.NOT_SMOOTH),
        (found.converged, Status.NOT_CONVEX if any(linear) and not is_planner else Status.NOT_CONVERGED),
    )
    history = History.of(system, periods, records, before, after)
    # Demand that leaps from one bound to the other is the cause, and the market only its symptom.
    leaps = (history.code == Status.NOT_CLEARED) & jnp.any(is_flat)
    return history._replace(code=jnp.where(leaps, jnp.int32(Status.NOT_CONVEX), history.code))


def _crosses_a_jump(game: DiscreteGame, records: Record) -> Flag:
    """Whether the state passes a threshold, in a model that has a jump. No slope shows what that costs."""
    if not any(rough_parts(game.system).values()):
        return jnp.asarray(False)

    def is_above(k: Index, record: Record) -> Array:
        faced = lambda t, people: record._replace(people=people).situation(game.model, t)
        return state_gaps(faced, game.clock.time(k), record.people) > 0

    sides = jax.vmap(is_above)(nodes(records.cost), records)
    return jnp.any(sides != sides[0])


def _starts(game: DiscreteGame) -> Starts:
    """Values that make people act as if today would last, not look ahead, or hold the epidemic down."""
    system, t = game.system, game.clock.first
    (low, high), baseline = system.bounds(t), system.baseline(t)
    inside = jnp.where((low < baseline) & (baseline < high), baseline, interior(low, high))
    # A baseline may lie on a bound at which a logarithm is infinite.
    usual, otherwise = jax.vmap(
        lambda actions: first_values(system, t, actions, game.periods, private=not game.is_planner).ravel()
    )(jnp.stack([baseline, inside]))
    frozen = jnp.nan_to_num(jnp.where(jnp.all(jnp.isfinite(usual)), usual, otherwise), posinf=0, neginf=0)
    suppression = jnp.maximum(1 / seed_share(system, game.pulses), _LEAST_SUPPRESSION)
    shared = shared_values(system, frozen.reshape(-1, *system.groups)).ravel()
    # Whole periods give a planner more local optima than continuous time does, so it also starts in between.
    efforts = 0.0, _MITIGATION, jnp.sqrt(suppression), suppression
    starts = [effort * shared for effort in efforts] if game.is_planner else [frozen, 0 * frozen]
    quote = first_quote(system, planner=game.is_planner) if system.has_implicit_prices else None
    return Starts(jnp.stack(starts), Choice(inside, quote))
