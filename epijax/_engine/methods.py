"""Which method solves a game, with how much room for its mesh, and what a direct call tries if that fails.

Newton's method is cubic in compartments times groups, and unmoved by stiffness or by an epidemic that is held
down. Forward-backward sweeps cost what the model's own formulas do. So a game with one group takes the first.
Both need the costates to determine the actions, smoothly. A game whose formulas show a linear cost, or a
planner's with a kink or a constraint, takes the interior-point method, which is cubic too and needs more
steps.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import TypeVar

from jax import Array

from epijax._core.model import Model
from epijax._core.status import SolveError, Status
from epijax._engine.constraints import constraint_shapes
from epijax._engine.edge_game import EdgeGame
from epijax._engine.edges import kinks_in_the_state, linear_actions
from epijax._engine.game import Accuracy, Chooser, Game, Method
from epijax._engine.large_game import LargeGame
from epijax._engine.prescribed_actions import Given
from epijax._engine.system import System

Outcome = TypeVar("Outcome")

_DEFAULT_INTERVALS = 2048
# Compartments times groups. Up to here Newton's method takes seconds, and a direct call tries it where the
# sweeps fail. So does the interior-point method, which then takes any model that may have a hard edge.
_MOST_AS_LAST_RESORT = 64
# Up to here it takes minutes, and so only the models that the sweeps cannot solve.
_MOST_FOR_INTERIOR = 160
# Failures of a method, as against faults in the model.
_NUMERICAL = (Status.NOT_CONVERGED, Status.INACCURATE, Status.UNDERFLOW)


def with_retries(
    solve: Callable[[int, Method], Outcome], model: Model, chooser: Chooser, max_intervals: int | None
) -> Outcome:
    """`solve(max_intervals, method)`. A direct call that fails tries more room, and the other methods."""
    rooms = [_DEFAULT_INTERVALS, 8 * _DEFAULT_INTERVALS] if max_intervals is None else [max_intervals]

    def with_room(method: Method) -> Outcome:
        # As a last resort among groups, Newton's method would take minutes to fill the larger room.
        if method == "newton" and _suits_sweeps(System(model)):
            return solve(rooms[0], method)
        for room in rooms[:-1]:
            try:
                return solve(room, method)
            except SolveError as error:
                if error.status != Status.INACCURATE:
                    raise
        return solve(rooms[-1], method)

    try:
        return with_room("usual")
    except SolveError as error:
        for method in _other_methods(System(model), chooser, error.status, has_room=max_intervals is None):
            with contextlib.suppress(SolveError):
                return with_room(method)
        raise


def _other_methods(system: System, chooser: Chooser, status: Status, *, has_room: bool) -> list[Method]:
    """What to try after the usual method has failed. It `has_room` unless the user limited the mesh."""
    newton_may_help = status in _NUMERICAL and system.size <= _MOST_AS_LAST_RESORT
    if _edges_for_interior(system, chooser, "usual") is not None:
        # A path that meets none of the edges needs no more than Newton's method.
        return (
            ["newton"] if newton_may_help and _edges_for_interior(system, chooser, "newton") is None else []
        )
    worth_trying: dict[Method, bool] = {
        "newton": newton_may_help and _suits_sweeps(system),
        "interior": _may_have_edges(system, chooser, status, has_room=has_room),
    }
    return [method for method, is_worth_it in worth_trying.items() if is_worth_it]


def _may_have_edges(system: System, chooser: Chooser, status: Status, *, has_room: bool) -> bool:
    """Whether a failure may come of an edge that the interior-point method could follow."""
    if chooser == "given" or _obstacle_to_interior(system):
        return False
    if system.size <= _MOST_AS_LAST_RESORT:
        # A cost may be linear only in its numbers, or too weak to keep a planner's payoff convex.
        return status in (*_NUMERICAL, Status.NOT_CONVEX) and (has_room or status != Status.INACCURATE)
    if chooser != "planner" or status not in (*_NUMERICAL, Status.NOT_CONVEX, Status.NOT_SMOOTH):
        return False
    return kinks_in_the_state(system).are_real or any(linear_actions(system, planner=True))


def pose(model: Model, horizon: Array, chooser: Chooser, given: Given, accuracy: Accuracy) -> Game:
    system = System(model)
    if (linear := _edges_for_interior(system, chooser, accuracy.method)) is not None:
        return EdgeGame.of(model, horizon, chooser, given, accuracy).measured(linear)
    by_sweeps = accuracy.method == "usual" and _suits_sweeps(system)
    return (LargeGame if by_sweeps else Game).of(model, horizon, chooser, given, accuracy)


def _edges_for_interior(system: System, chooser: Chooser, method: Method) -> tuple[bool, ...] | None:
    """Which actions may jump, if the interior-point method is to be used."""
    is_planner = chooser == "planner"
    constraints = list(constraint_shapes(system)) if is_planner else []
    if obstacle := _obstacle_to_interior(system):
        for name in constraints:
            raise ValueError(f"{system.label}: planner cannot honour the constraint {name!r} in {obstacle}")
        if chooser != "given" and system.size > _MOST_FOR_INTERIOR and not system.has_prices:
            _refuse_linear_costs(system, is_planner, obstacle)
        return None
    if chooser == "given" or (method == "newton" and not constraints):
        return None
    if method == "interior":
        return (True,) * len(system.actions)
    linear = linear_actions(system, planner=is_planner)
    is_large = system.size > _MOST_AS_LAST_RESORT
    if constraints or any(linear_actions(system, planner=is_planner, saddles=False) if is_large else linear):
        return linear
    # An equilibrium's field is continuous across a kink, but a planner's holds its slope.
    has_kinks = is_planner and follows_kinks(system) and kinks_in_the_state(system).are_real
    return linear if has_kinks else None


def _refuse_linear_costs(system: System, is_planner: bool, obstacle: str) -> None:
    linear = linear_actions(system, planner=is_planner, saddles=False) if system.actions else ()
    for name in itertools.compress(system.actions, linear):
        raise ValueError(
            f"{system.label}: the cost of {name} is linear, which cannot be solved in {obstacle}; merge some "
            "groups, or make that cost strictly convex"
        )


def follows_kinks(system: System) -> bool:
    return system.size <= _MOST_AS_LAST_RESORT and not system.has_implicit_prices


def _obstacle_to_interior(system: System) -> str:
    if not system.actions:
        return "a model with no actions"
    if system.has_implicit_prices:
        return "a model whose prices clear only through what people choose"
    return f"more than {_MOST_FOR_INTERIOR} compartments times groups" * (system.size > _MOST_FOR_INTERIOR)


def _suits_sweeps(system: System) -> bool:
    return math.prod(system.groups) > 1 and not system.has_implicit_prices
