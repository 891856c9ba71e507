"""What one round of a search has achieved.

A mesh is first refined until its local errors are within a few times those allowed. It is then halved, which
should bring them within the tolerance, and which shows the global error. It is halved again while that is
too large. Where many paths cost the same, only the cost can be made accurate, and there is no halving.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from epijax._numerics.boundary_value.interior.barrier_method import Iterate
from epijax._numerics.boundary_value.interior.errors import PATH_ERROR, Errors, Leniency
from epijax._numerics.boundary_value.interior.global_error import Change
from epijax._numerics.boundary_value.interior.humps import HUMP_ERROR
from epijax._numerics.boundary_value.interior.problem import ControlProblem, Scalar

# The slowest local errors fall as the square of the width, so by this much in a halving.
_BEFORE_HALVING = 4.0
# The changes that a halving may make: in the path, in tolerances, and in its response. What error remains is
# a third of the change, or less.
_PATH_CHANGE, _RESPONSE_CHANGE = 3 * PATH_ERROR, 1e-3
# In tolerances: a change in the cost that no longer decides between two paths.
_FLAT = 1e-3
# After so many rounds in a row that only stall, the cost is taken to be flat. Others recover within two.
_MOST_STALLED = 3
# No feasible problem's cost has been seen to have such an elasticity in a constraint.
_CRUSHING = 1e3
# In units of the start's cost, which may be far above the least. The smoothing's bias, which is corrected
# for, is judged as if the cost were at least the first. The second is the rounding error of its sum.
_LEAST_COST, _ROUNDING = 5e-6, 1e-15
# An error that keeps this share of itself from one round to the next is not falling.
_STAYS = 0.7


class Halvings(NamedTuple):
    """How often the mesh has been halved, what that last did to the path, and what it has shown to hold."""

    times: Array
    path_change: Scalar
    path_holds: Array
    response_holds: Array

    def after(self, was_halved: Array, change: Change, tolerance: Scalar) -> "Halvings":
        times = self.times + was_halved
        return Halvings(
            times,
            jnp.where(was_halved, change.of_path, self.path_change),
            self.path_holds | ((times > 0) & (change.of_path <= _PATH_CHANGE * tolerance)),
            (times > 0) & (change.of_response <= _RESPONSE_CHANGE),
        )

    def fail_to_converge(self, before: Self) -> Array:
        was_halved_again = (self.times > before.times) & (before.times > 0)
        return was_halved_again & ~self.path_holds & (self.path_change > _STAYS * before.path_change)


class Violation(NamedTuple):
    """Of the constraints: whether it comes at a crushing price, and for how many rounds it has not eased."""

    largest: Scalar
    is_crushing: Array
    rounds: Array

    def after(self, errors: Errors, tolerance: Scalar) -> "Violation":
        largest = errors.worst.violation
        is_crushing = (errors.totals.pressure > _CRUSHING) & (largest > tolerance)
        stays = is_crushing & (largest > _STAYS * self.largest)
        return Violation(largest, is_crushing, (self.rounds + 1) * stays)


class Flatness(NamedTuple):
    """Whether many paths cost the same, as in when to end an eradication, and the signs of that so far."""

    is_flat: Array
    # For how many rounds the cost has been accurate and steady, and yet the iteration has only stalled.
    stalled_rounds: Array
    barrier: Scalar
    state_bias: Scalar
    cost: Scalar

    def after(
        self, solved: Iterate, has_accurate_cost: Array, path_drifts: Array, tolerance: Scalar
    ) -> "Flatness":
        """The cost is flat if the path keeps moving as μ or the widths vanish, or never comes to rest."""
        bias_stays = solved.state_bias > jnp.maximum(_STAYS * self.state_bias, PATH_ERROR * tolerance)
        bias_stays &= solved.barrier < jnp.minimum(_FLAT * tolerance, 0.2 * self.barrier)
        is_flat = self.is_flat | bias_stays | path_drifts | (self.stalled_rounds >= _MOST_STALLED)
        stalled_rounds = (self.stalled_rounds + 1) * (solved.has_stalled & has_accurate_cost)
        return Flatness(is_flat, stalled_rounds, solved.barrier, solved.state_bias, solved.cost)


class Verdict(NamedTuple):
    """`bias` and `excess` are errors over those allowed: the smoothing's, and the worst local one."""

    bias: Scalar
    excess: Scalar
    cost_allowed: Scalar
    # Whether the cost is flat, or the controls jump across humps of the Hamiltonian.
    is_one_of_many: Array
    # Whether the controls seem to alternate, and whether a faster alternation would gain too much.
    alternates: Array
    has_too_much_regret: Array
    halvings: Halvings
    violation: Violation
    flatness: Flatness

    @classmethod
    def blank(cls) -> Self:
        zero, no, count = jnp.zeros(()), jnp.asarray(False), jnp.int32(0)
        halvings, flatness = Halvings(count, zero, no, no), Flatness(no, count, zero, zero, zero)
        return cls(zero, zero, zero, no, no, no, halvings, Violation(zero, no, count), flatness)

    def leniency(self, is_halving: Array) -> Leniency:
        """Of the next round's local tests."""
        is_final = is_halving | (self.halvings.times > 0) | self.is_one_of_many
        return Leniency(jnp.where(is_final, 1.0, _BEFORE_HALVING), self.alternates)


def judge(
    problem: ControlProblem,
    solved: Iterate,
    errors: Errors,
    change: Change,
    tolerance: Scalar,
    last: Verdict,
    was_halved: Array,
) -> Verdict:
    """Each error as a multiple of what is allowed, and what the rounds so far show of the solution's kind."""
    _, worst, totals = errors
    halvings = last.halvings.after(was_halved, change, tolerance)
    violation = last.violation.after(errors, tolerance)

    size = (totals.absolute_cost + abs(solved.cost)) / 2
    cost_allowed = tolerance * (size + _LEAST_COST) + 10 * _ROUNDING
    mesh_cost_allowed = last.leniency(was_halved).factor * (tolerance * size + _ROUNDING)
    cost_bias = abs(solved.cost_bias) / (PATH_ERROR * cost_allowed)
    cost_bias = jnp.maximum(cost_bias, violation.largest / tolerance)
    mesh_error = jnp.maximum(worst.path, totals.cost_error / mesh_cost_allowed)

    flatness = last.flatness
    if problem.minimise:
        is_steady = abs(solved.cost - flatness.cost) <= cost_allowed
        has_accurate_cost = is_steady & (cost_bias <= 1) & (mesh_error <= 1)
        path_drifts = halvings.fail_to_converge(last.halvings)
        flatness = flatness.after(solved, has_accurate_cost, path_drifts, tolerance)
    is_one_of_many = flatness.is_flat | (worst.humps > 0)

    state_bias = jnp.where(is_one_of_many, 0.0, solved.state_bias / (PATH_ERROR * tolerance))
    bias = jnp.maximum(cost_bias, state_bias)
    return Verdict(
        bias=bias,
        excess=jnp.maximum(bias, mesh_error),
        cost_allowed=mesh_cost_allowed,
        is_one_of_many=is_one_of_many,
        alternates=(totals.regret > tolerance) | solved.has_stalled | flatness.is_flat,
        has_too_much_regret=totals.regret > HUMP_ERROR * cost_allowed,
        halvings=halvings,
        violation=violation,
        flatness=flatness,
    )
