"""Solving a game with hard edges, and reading the result as a path."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from epijax._core.status import Status
from epijax._engine.edge_game import EdgeGame, Policy
from epijax._numerics.boundary_value.interior import multistart
from epijax._numerics.boundary_value.interior.derivatives import differentiable
from epijax._numerics.boundary_value.interior.errors import PATH_ERROR
from epijax._numerics.boundary_value.interior.problem import Goal, Node
from epijax._numerics.boundary_value.interior.search import Start
from epijax._numerics.boundary_value.problem import Mesh, Rows
from epijax._numerics.boundary_value.solution import Solution
from epijax._numerics.control_flow.rows import map_first, map_neighbours
from epijax._numerics.control_flow.trees import following
from epijax._numerics.differentiation.implicit import order_of_derivative, undefined_beyond
from epijax._numerics.differentiation.rounded_kinks import Rounding

# The first μ: the usual one, and one that lets a control stay near its bound.
_LOOSE, _TIGHT = 0.03, 0.005
# Constant controls, each with its μ. A planner's aim at mitigation, suppression, hardly any response and a
# middling one. On random problems, each is sometimes the only one that leads to the best regime.
_PLANNERS_STARTS = (0.3, _LOOSE), (0.98, _TIGHT), (0.05, _LOOSE), (0.5, _LOOSE)
_PEOPLES_STARTS = (0.1, _LOOSE), (0.5, _LOOSE), (0.9, _LOOSE)
# The numbers that a derivative holds for the whole mesh: at most two gigabytes, and one unless asked for.
_MOST_ENTRIES, _CHEAP_ENTRIES = 2.5e8, 1.25e8


def solve_edges(
    game: EdgeGame, tolerance: Array, max_intervals: int, wanted: Array
) -> tuple[EdgeGame, Solution, Array]:
    """The game with its policy, the solution with its first derivatives, and its status code."""
    game = game.forgiving(tolerance)
    count, inputs = game.counts.controls, (game.model, game.first, game.last)
    entries = (3 * game.system.size + 2 * count) ** 2
    # The last mesh is halved to estimate its error, which needs as much room again.
    nodes = min(
        2 * max_intervals, int(_MOST_ENTRIES / entries), max(max_intervals, int(_CHEAP_ENTRIES / entries))
    )
    is_continuous = ~jnp.any(game.scales.jumps)
    goal = Goal(tolerance, order_of_derivative(inputs))
    found = multistart.solve(game, _starts(game), goal, wanted & is_continuous, nodes)
    solved, cost = differentiable(game, found)
    spoil, intervals = undefined_beyond(jnp.maximum(found.smoothness, 1), inputs), found.grid.intervals
    solved = solved._replace(states=solved.states + spoil, controls=solved.controls + spoil)
    solved = solved._replace(costates=solved.costates + spoil)

    def slopes_at_ends(start: Node, end: Node) -> Float[Array, "2 size"]:
        ends = jax.tree.map(lambda *pair: jnp.stack(pair), start, end)
        z = ends.states if game.minimise else jnp.hstack([ends.states, ends.costates])
        slope = lambda t, z, controls: (
            game.local(t, z, controls, Rounding(start.kink_width(found.barrier))).slope
        )
        return jax.vmap(slope)(ends.time, z, start.controls)

    slopes = map_neighbours(intervals, slopes_at_ends, solved)
    values, quartics = solved.costates, found.quartics
    if game.minimise:
        values, rises = _social_values(game, solved, intervals, found.cost_scale)
        slopes = jnp.concatenate([slopes, jnp.stack([rises, rises], axis=1)], axis=2)
        quartics = jnp.hstack([quartics, jnp.zeros_like(quartics)])
    mesh = Mesh(solved.time, jnp.hstack([solved.states, values]), intervals)
    policy = Policy(solved.time, solved.controls, intervals, PATH_ERROR * tolerance, cost + spoil)
    return (
        dataclasses.replace(game, policy=policy),
        Solution(mesh, slopes[:, 0], quartics, slopes[:, 1]),
        jnp.where(is_continuous, found.code, Status.NOT_SMOOTH),
    )


def _starts(game: EdgeGame) -> Start:
    tilt, levels = (
        np.linspace(0, 1, game.counts.controls),
        _PLANNERS_STARTS if game.minimise else _PEOPLES_STARTS,
    )
    # A little apart, or groups that are alike would stay on a saddle between treating either better.
    starts = [(level + 1e-3 * tilt, barrier) for level, barrier in levels]
    if game.minimise and len(tilt) > 1:
        # And far apart, since the control that first takes on a task tends to keep it.
        starts += [(0.1 + 0.8 * side, _LOOSE) for side in (tilt, 1 - tilt)]
    return Start(*(jnp.asarray(np.array(column)) for column in zip(*starts, strict=True)))


def _social_values(game: EdgeGame, nodes: Node, intervals: Array, cost_scale: Array) -> tuple[Rows, Rows]:
    """The current value of a person in each compartment at the nodes, and its slope between them.

    An interval's multipliers are the discounted costates of the coordinates at its middle.
    """
    widths = (following(nodes.time) - nodes.time)[:, None]
    earlier = lambda rows: jnp.concatenate([rows[:1], rows[:-1]])
    spans = widths + earlier(widths)
    weight = lax.stop_gradient(jnp.where(spans > 0, widths / spans, 0.0))
    costates = cost_scale * (weight * earlier(nodes.costates) + (1 - weight) * nodes.costates)

    def of_people(t: Array, u: Array, costates: Array) -> Array:
        (values,) = jax.linear_transpose(lambda change: game.coordinates.velocity(u, change), u)(costates)
        return values / jnp.maximum(game.discount_factor(t), 1e-100)

    values = map_first(intervals + 1, of_people, nodes.time, nodes.states, costates)
    return values, jnp.where(widths > 0, following(values) - values, 0.0) / jnp.where(widths > 0, widths, 1.0)
