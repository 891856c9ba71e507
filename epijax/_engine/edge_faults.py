"""Why hard edges were not solved: a constraint that cannot be met, a fixed cost, chatter, a missing bound."""

import contextlib
import math
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from epijax._core.model import Model
from epijax._core.status import SolveError, Status
from epijax._engine.constraints import constraint_shapes
from epijax._engine.edge_game import EdgeGame
from epijax._engine.edges import facing
from epijax._engine.game import Game
from epijax._engine.system import System
from epijax._numerics.boundary_value.solution import Solution

# In the policy's margins: a constraint that is broken by more was never seen by the solver.
_UNSEEN = 100.0
_ALTERNATING = (
    "the planner's actions have no single best value, and gain from alternating faster than the mesh can "
    "follow; raise tolerance, tie the groups, or make the cost of each action strictly convex"
)


def holds_at_the_end(model: Model, game: Game, solution: Solution) -> Array | bool:
    """No node is quite at the horizon, so a constraint that applies only there must be tested apart."""
    if not isinstance(game, EdgeGame) or not game.counts.constraints:
        return True
    model, game, solution = lax.stop_gradient((model, game, solution))
    values = _constraints(model, game, game.last, solution.mesh.end()) / game.scales.constraints
    return ~jnp.any(values > _UNSEEN * game.policy.margin)


def _constraints(model: Model, game: EdgeGame, t: Array, z: Array) -> Float[Array, " constraints"]:
    at = game.instant(t, *jnp.split(z, 2))
    return facing(System(model), planner=True)(t, at.people, game.choose(at))[1]


@contextlib.contextmanager
def naming_edges() -> Iterator[None]:
    try:
        yield
    except SolveError as error:
        game = getattr(error._outcome, "game", None)
        if not isinstance(game, EdgeGame):
            raise
        if error.status == Status.INFEASIBLE:
            raise SolveError(_broken(game, error._outcome.solution), error.status) from None  # type: ignore[attr-defined]
        system = game.system
        for name in np.array(list(system.actions))[np.asarray(game.scales.jumps)]:
            message = f"{system.label}: a rate or a cost jumps as {name} leaves a bound, as a fixed cost does"
            raise SolveError(f"{message}; only continuous ones can be followed", error.status) from None
        if error.status == Status.NOT_CONVEX and game.minimise and any(game.linear):
            raise SolveError(f"{system.label}: {_ALTERNATING}", error.status) from None
        low, high = system.bounds(game.first)
        for name, is_linear, width in zip(system.actions, game.linear, high - low, strict=True):
            if (
                is_linear
                and error.status in (Status.NOT_CONVERGED, Status.INACCURATE)
                and np.isinf(width).any()
            ):
                advice = (
                    f"If the cost of {name} is linear, its best value may be infinite: bound it on both sides"
                )
                raise SolveError(f"{error}. {advice}", error.status) from None
        raise


def _broken(game: EdgeGame, solution: Solution) -> str:
    system, (times, _, intervals) = game.system, solution.mesh
    values = np.asarray(_along(game, solution))[: int(intervals) + 1]
    shares = np.nan_to_num(values / np.asarray(game.scales.constraints), nan=-np.inf)
    shapes, reports = constraint_shapes(system), []
    edges = np.cumsum([0, *map(math.prod, shapes.values())])
    for (name, shape), start, end in zip(shapes.items(), edges, edges[1:], strict=False):
        k, entry = np.unravel_index(np.argmax(shares[:, start:end]), shares[:, start:end].shape)
        if shares[k, start + entry] >= max(0.01 * shares.max(), 1e-300):
            which = f" in entry {', '.join(map(str, np.unravel_index(entry, shape)))}" if shape else ""
            reports.append(f"{name!r} by {values[k, start + entry]:.3g}{which} at t = {float(times[k]):.4g}")
    if not reports:
        return f"{system.label}: one of {list(shapes)} applies only at the horizon; make it last a while"
    return (
        f"{system.label}: the planner found no path that meets its constraints. The nearest breaks "
        f"{' and '.join(reports)}. Relax that, or widen the bounds of the actions"
    )


@eqx.filter_jit
def _along(game: EdgeGame, solution: Solution) -> Float[Array, "nodes constraints"]:
    return jax.vmap(lambda t, z: _constraints(game.model, game, t, z))(*solution.mesh[:2])
