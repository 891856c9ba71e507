"""Values, regret and subsidies along a path, each solved for only when it is asked for."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from epijax._core.solver import solver
from epijax._engine import deviation
from epijax._engine.deviation import Answer
from epijax._engine.game import DEFAULT_INTERVALS, Game
from epijax._engine.path import Appraisal
from epijax._engine.smoothness import solve_checked
from epijax._numerics.boundary.solution import Solution


class SolvedAppraisal(Appraisal):
    """Of a path found by collocation. Unless a planner chose it, its costates are the private values."""

    model: Any
    ts: Array
    tolerance: ArrayLike
    game: Game
    solution: Solution
    private_values: Array | None

    def values(self) -> dict[str, Array]:
        values = self.private_values
        if values is None:
            values = deviation.values(self.game, self.solution, self.ts, self.tolerance).value
        return self.game.system.named_states(values)

    def regret(self) -> Array:
        return deviation.regret(self.game, self.solution, self.tolerance).value

    def subsidies(self) -> dict[str, Array]:
        if self.game.chooser != "planner":
            return _planner_subsidies(self.model, self.ts, self.tolerance, len(self.solution.mesh.times))
        subsidies = deviation.pigouvian_subsidy(self.game, self.solution, self.ts, self.tolerance).value
        return self.game.system.named_actions(subsidies)


class GivenAppraisal(Appraisal):
    """Of a simulated path, which is solved again by collocation to have it between the reported times."""

    model: Any
    ts: Array
    given: dict[str, Any]
    tolerance: ArrayLike

    def values(self) -> dict[str, Array]:
        return self._solved().values()

    def regret(self) -> Array:
        return self._solved().regret()

    def subsidies(self) -> dict[str, Array]:
        return _planner_subsidies(self.model, self.ts, self.tolerance, DEFAULT_INTERVALS)

    def _solved(self) -> SolvedAppraisal:
        return _valuation(self.model, self.ts, self.given, self.tolerance).value


@solver
def _valuation(model: Any, ts: Array, given: dict[str, Any], tolerance: ArrayLike) -> Answer:
    game = Game.of(model, ts, "given", given)
    game, solution, code = solve_checked(
        game, tolerance, 2 * DEFAULT_INTERVALS, wanted=jnp.all(jnp.isfinite(game.start()))
    )
    values = jax.vmap(lambda t: game.instant(t, *jnp.split(solution.at(t), 2)).values, out_axes=1)(ts)
    return Answer(SolvedAppraisal(model, ts, tolerance, game, solution, values), _code=code)


def _planner_subsidies(model: Any, ts: Array, tolerance: ArrayLike, max_intervals: int) -> dict[str, Array]:
    path = model.planner(ts, tolerance=tolerance, max_intervals=max_intervals)
    return path._appraise("subsidies")
