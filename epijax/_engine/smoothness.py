"""Kinks and jumps that the state triggers, such as a hospital's capacity, and what they spoil.

Collocation knows nothing of when they are triggered. So where its field jumps, derivatives would be wrong.
A planner would also miss the gain from putting off a jump in the rates or costs, and so the optimum.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from epijax._core.status import Status, first_failure
from epijax._engine.game import Game
from epijax._engine.system import System
from epijax._numerics.boundary.solution import Piece, Solution
from epijax._numerics.implicit import undefined_derivatives
from epijax._numerics.jumps import SIDESTEP, first_crossing, have_crossed
from epijax._numerics.loops import map_first
from epijax._numerics.switches import switching_outputs, triggers
from epijax._numerics.trees import any_true


def solve_checked(
    game: Game, tolerance: Any, max_intervals: int, wanted: Array
) -> tuple[Game, Solution, Array]:
    """`game.solve`, with NaN for the derivatives that a jump spoils, and a failure for such an optimum."""
    game, solution, code = game.solve(tolerance, max_intervals, wanted)
    if not rough_parts(game.system, kinks=game.chooser == "planner"):
        return game, solution, code
    in_model, in_field = _jumps_along(game, solution)
    points = solution.mesh.points + undefined_derivatives((game.model, game.given), in_field)
    code = first_failure((code == 0, code), (~(in_model & (game.chooser == "planner")), Status.NOT_SMOOTH))
    return game, solution._replace(mesh=solution.mesh._replace(points=points)), code


def _jumps_along(game: Game, solution: Solution) -> Array:
    """Whether the rates or costs jump on the path, and whether the field does."""
    game, solution = lax.stop_gradient((game, solution))
    system = game.system

    def play(t: Array, z: Array) -> tuple[Any, Any]:
        """The people, and the situation that they face with their actions held as chosen."""
        at = game.instant(t, *jnp.split(z, 2))
        actions = game.choose(at)
        return at.people, lambda t, people: system.situation(t, people, actions, actions)

    def gaps(t: Array, z: Array) -> Array:
        people, faced = play(t, z)
        # The planner's field holds the slopes of the rates, which jump at a kink.
        return triggers(faced, t, people, kinks=game.chooser == "planner")

    def values(t: Array, z: Array) -> tuple[Any, Any]:
        people, faced = play(t, z)
        now = faced(t, people)
        return (list(now.rates.values()), now.costs, now.births), game.field(t, z)

    def inspect(piece: Piece) -> Array:
        gaps_at = lambda fraction: gaps(*piece.at(fraction))
        sidestep = SIDESTEP * (game.last - game.first) / (piece.t1 - piece.t0)
        crossing = first_crossing(gaps_at, lambda fraction: values(*piece.at(fraction)), sidestep)
        crossed = jnp.any(have_crossed(gaps_at(0.0), gaps_at(1.0))) & (sidestep < 1)
        return jnp.stack([crossed & any_true(part) for part in crossing.jumps])

    return map_first(solution.mesh.intervals, inspect, solution.pieces()).any(axis=0)


def rough_parts(system: System, *, kinks: bool) -> list[str]:
    """The rates and costs whose formulas may jump, or with `kinks` also bend, as the state changes."""
    t = jnp.zeros(())
    actions = system.baseline(t)
    parts = lambda state: system.labelled(system.situation(t, state, actions, actions))
    rates, money = switching_outputs(parts, system.start, kinks=kinks)
    return [label for label, is_rough in (rates | money).items() if is_rough]
