"""A game with hard edges, posed for the interior-point method, and the policy that solves it."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from epijax._engine.choice import BEST_RESPONSE, Instant, choosers, private_margins
from epijax._engine.edges import Scales, facing
from epijax._engine.game import Game
from epijax._engine.system import Actions, Rows, Situation, System
from epijax._engine.ties import Ties, allowed_range
from epijax._numerics.boundary_value.interior.problem import Controls, Counts, Local, Scalar
from epijax._numerics.boundary_value.problem import Point, Span, States, Time, margin
from epijax._numerics.boundary_value.solution import interval_holding
from epijax._numerics.control_flow.trees import following, row
from epijax._numerics.differentiation.rounded_kinks import Rounding
from epijax._numerics.roots.complementarity import Freedom

# As a share of the largest time: past the nudge of any date, so that a step is reported from its own date on.
_JUST_AFTER = 1e-9
# A compartment that has fallen below this share of its peak is measured against that share.
_FADED = 0.1
# In tolerances: how far outside a constraint a path may start. And its time to return, in horizons.
_FORGIVEN, _GRACE_PERIOD = 100.0, 0.01


class Policy(NamedTuple):
    """The controls at both ends of each interval. One within `margin` of a bound is on it."""

    times: Float[Array, " nodes"]
    controls: Float[Array, "nodes 2 controls"]
    intervals: Array
    margin: Scalar
    cost: Scalar

    def at(self, t: Time, ahead: Array | float) -> Controls:
        """On the interval that holds the time `t + ahead`."""
        k = interval_holding(*lax.stop_gradient((self.times, self.intervals, t + ahead)))
        (t0, (first, last)), t1 = row((self.times, self.controls), k), row(self.times, k + 1)
        fraction = (t - t0) / (t1 - t0)
        return first + jnp.where(fraction < 0, 0.0, jnp.where(fraction > 1, 1.0, fraction)) * (last - first)


class EdgeGame(Game):
    """A control is a choice of `Ties`, as a share of its range or else as its distance from its one bound."""

    scales: Scales = None  # type: ignore[assignment]
    policy: Policy = None  # type: ignore[assignment]
    # By how much each constraint may be exceeded at the start.
    grace: Float[Array, " constraints"] | float = 0.0
    linear: tuple[bool, ...] = eqx.field(static=True, default=())

    def measured(self, linear: tuple[bool, ...]) -> Self:
        """Ready to solve. `linear` says which actions may jump."""
        fixed = lax.stop_gradient(self)
        scales = Scales.of(
            fixed.system, *fixed.mesh_stops[:: len(self.mesh_stops) - 1], planner=self.minimise
        )
        # A group that isolates fully would leap in its logarithm when it stopped.
        return dataclasses.replace(self, scales=scales, linear=linear).blended(jnp.asarray(True))

    def forgiving(self, tolerance: Scalar) -> Self:
        """A start on a constraint, as after news, may be outside it by the error of the path before."""
        if not self.counts.constraints:
            return self
        fixed = lax.stop_gradient(self)
        at_start = lambda controls: fixed.local(fixed.mesh_stops[0], fixed.start(), controls, Rounding(0.0))
        extremes = jnp.outer(jnp.array([0.0, 1.0]), jnp.ones(self.counts.controls))
        excess = jnp.min(jax.vmap(at_start)(extremes).constraints, axis=0) / tolerance + 1
        grace = jnp.where((excess > 0) & (excess < _FORGIVEN), excess * tolerance, 0.0)
        return dataclasses.replace(self, grace=grace)

    @property
    def minimise(self) -> bool:
        return self.chooser == "planner"

    @property
    def ties(self) -> Ties:
        return Ties.of(self.system)

    @property
    def counts(self) -> Counts:
        return Counts(self.ties.size, len(self.scales.constraints), len(self.scales.gaps))

    def has_bounds(self) -> tuple[Bool[Array, " controls"], Bool[Array, " controls"]]:
        low, high = (jnp.isfinite(side) for side in allowed_range(self.system, self.mesh_stops[0]))
        return self.ties.of_leaders(low | high) > 0, self.ties.of_leaders(low & high) > 0

    def may_jump(self) -> Bool[Array, " controls"]:
        by_action = np.reshape(self.linear, (-1, *[1] * len(self.system.groups)))
        return self.ties.of_leaders(jnp.broadcast_to(by_action, self.ties.choices.shape)) > 0

    def actions(self, t: Time, controls: Controls) -> Actions:
        origin, span = self._range(t)
        return origin + span * self.ties.spread(controls)

    def local(self, t: Time, z: States | Point, controls: Controls, rounding: Rounding) -> Local:
        return _local(self, t, z, controls, rounding)

    def at_stake(self, t: Time, u: States, least: Scalar) -> tuple[Controls, Scalar]:
        discount, horizon = self.system.discount, self.last - self.first
        share = jnp.where(discount * horizon > 1e-6, -discount / jnp.expm1(-discount * horizon), 1 / horizon)
        if not self.minimise:
            return jnp.full(self.counts.controls, share), share
        share *= jnp.maximum(self.discount_factor(t), 1e-100)
        people = self.instant(t, u, u).people
        counted = choosers(self.system, people) + least * jnp.sum(abs(people), axis=0)
        return share * jnp.maximum(self.ties.sums(counted) / self._population(), 1e-9 * least), share

    def state_scale(self, u: States) -> States:
        return jnp.where(self.coordinates.linear, abs(u) + 0.1 * self._population(), 1 + abs(u) / 50)

    def fading(self, u: States, highest: States) -> States:
        """An error in the rate at which an epidemic dies out builds up in its logarithm, to no effect."""
        return jnp.where(
            self.coordinates.logarithmic, 1 + jnp.minimum(_FADED * jnp.exp(highest - u), 100.0), 1.0
        )

    def truncation_scale(self, z: Point, largest_sizes: Array) -> Point:
        u, of_values = jnp.split(z, 2)[0], jnp.split(self.error_scale(z, largest_sizes), 2)[1]
        of_states = jnp.where(self.coordinates.linear, abs(u) + 1e-9 * self._population(), 1 + abs(u) / 50)
        return jnp.concatenate([of_states, of_values])

    def mesh_density(self, t: Time, u: States, controls: Controls) -> tuple[States, Array, Array]:
        """Intervals last about the shortest stay while an epidemic is likely, and lengthen long after."""
        at, actions = self.instant(t, u, u), self.actions(t, controls)
        now = at.facing(actions, actions)
        velocity = self._velocity(u, at, now)
        fastest = jnp.max(jnp.array([self.system.discount, *map(jnp.max, now.rates.values())]))
        return velocity, self.discounted_cost(at, now), jnp.minimum(0.8 * fastest, 13 / (t - self.first))

    def choose(self, at: Instant, span: Span | Freedom | None = None) -> Actions:
        early = -2 * margin(self.first, self.last) if span is None else 0.0
        return self._chosen(at.t, self.policy.at(at.t, early), 0.0)

    def reported(self, at: Instant) -> Actions:
        controls = self.policy.at(at.t, _JUST_AFTER * jnp.maximum(abs(self.first), abs(self.last)))
        as_stated = dataclasses.replace(self, model=System(at.model).model)
        return as_stated._chosen(at.t, controls, self.policy.margin * self.may_jump())

    def social_margins(self, at: Instant, actions: Actions) -> Actions:
        """Between its bounds an action has none, once the multipliers of any constraints are counted."""
        controls, (has_low, has_high) = self.policy.at(at.t, 0.0), self.has_bounds()
        is_held = (has_low & (controls < self.policy.margin)) | (
            has_high & (controls > 1 - self.policy.margin)
        )
        return jnp.where(self.ties.spread(is_held) > 0, super().social_margins(at, actions), 0.0)

    def step_ends(self) -> Float[Array, " times"]:
        """Also the nodes, where the policy may jump, but for those that flank a break."""
        times = self.policy.times
        gaps = jnp.minimum(following(times) - times, jnp.diff(times, prepend=times[0]))
        return jnp.append(self.breaks, jnp.where(gaps > 8 * margin(self.first, self.last), times, self.last))

    def flatness(self, at: Instant, actions: Actions) -> Float[Array, "2 ..."]:
        """People's first-order conditions find a best response only if their own payoff is not concave."""
        if self.minimise:
            return jnp.zeros((2, 0))
        at, actions = lax.stop_gradient((at, actions))
        return jnp.stack([BEST_RESPONSE.curvature(actions, (at, actions)) < 0] * 2).astype(actions.dtype)

    def _chosen(self, t: Time, controls: Controls, within: Array | float) -> Actions:
        has_low, has_high = self.has_bounds()
        controls = jnp.where(has_low & (controls < within * has_high), 0.0, controls)
        at_top = self.ties.spread(has_high & (controls > 1 - within)) > 0
        return jnp.where(at_top, allowed_range(self.system, t)[1], self.actions(t, controls))

    def _range(self, t: Time) -> tuple[Actions, Actions]:
        """The action at a control of zero, and its change for each unit of the control."""
        low, high = allowed_range(self.system, t)
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        low, high = jnp.where(has_low, low, 0.0), jnp.where(has_high, high, 0.0)
        return jnp.where(has_low, low, high), jnp.where(has_high, jnp.where(has_low, high - low, -1.0), 1.0)

    def _population(self) -> Scalar:
        everyone = lax.stop_gradient(jnp.sum(jnp.stack(self.system.start)))
        return jnp.where(everyone > 0, everyone, 1.0)


@jax.jit
def _local(game: EdgeGame, t: Time, z: States | Point, controls: Controls, rounding: Rounding) -> Local:
    system, ties = game.system, game.ties
    u, values = z[: system.size], z[-system.size :]
    at, actions = game.instant(t, u, values), game.actions(t, controls)
    faced = facing(system, planner=game.minimise)
    rounded = lambda *rows: game.scales.rounded(faced, rounding, t, at.people * at.visible, *rows)
    (now, constraints), gaps = rounded(*[actions] * (1 if game.minimise else 2))
    constraints -= game.grace * jnp.exp((game.first - t) / (_GRACE_PERIOD * (game.last - game.first)))
    slope, cost = game._velocity(u, at, now), game.discounted_cost(at, now)
    if len(z) == system.size:
        return Local(slope, cost, constraints, gaps, None)

    def situation(own: Rows, crowd: Rows) -> Situation:
        return rounded(jnp.stack(list(own)), crowd)[0][0]

    margins, weights = private_margins(system, at, actions, actions, situation), choosers(system, at.people)
    # Scaled first, since the derivatives of a ratio of tiny numbers overflow.
    margins = ties.pooled(margins, weights * lax.stop_gradient(1 / ties.spread(ties.sums(weights))))
    margins = ties.of_leaders(margins * game._range(t)[1]) * game._population()
    return Local(jnp.append(slope, game._value_slope(at, actions, now)), cost, constraints, gaps, margins)
