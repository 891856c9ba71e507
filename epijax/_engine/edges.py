"""The hard edges of a declared model: read from its formulas, and measured at a few extreme states."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, PyTree

from epijax._engine.choice import Instant, own_slopes, social_margins
from epijax._engine.constraints import constraints_at
from epijax._engine.prices import Quoted
from epijax._engine.system import Actions, Rows, Situation, System
from epijax._engine.ties import allowed_range
from epijax._numerics.differentiation.rounded_kinks import Rounding, rounded_maximum, rounded_slopes
from epijax._numerics.differentiation.safe_derivatives import call_safely
from epijax._numerics.roots.complementarity import interior
from epijax._programs.dependence import Degree, degrees
from epijax._programs.kinks import Edges, edges_of, with_kinks_replaced
from epijax._programs.separability import is_separable
from epijax._programs.switches import joined

Faced = tuple[Situation, Float[Array, " constraints"]]
# The scale of a kink that is never reached, or is a jump: it is not rounded at all.
_EXACT = 1e-60
# Stands in for an empty compartment, and for the far side of an action that has no bound there.
_EMPTY, _FAR = 1e-12, 10.0
# In its scale: the slack of a constraint that is switched off, as by an infinite ceiling.
_SLACKEST = 1e6


def facing(system: System, *, planner: bool) -> Callable[..., Faced]:
    """A function of the time, the people and the actions: everyone's, or a person's and the crowd's."""

    def faced(t: Array, people: Rows, *actions: Rows) -> Faced:
        constraints = constraints_at(system, t, people, actions[-1]).values() if planner else ()
        return system.situation(t, people, actions[0], actions[-1]), joined(list(map(jnp.ravel, constraints)))

    return faced


def _example(system: System) -> tuple[Array, Array, Actions]:
    t = jnp.zeros(())
    return t, jnp.stack(system.start), interior(*system.bounds(t))


def kinks_in_the_state(system: System) -> Edges:
    t, people, actions = _example(system)
    return edges_of(lambda t, people: system.situation(t, people, actions, actions), t, tuple(people))


def linear_actions(system: System, *, planner: bool, saddles: bool = True) -> tuple[bool, ...]:
    """Whether each action may lack the curvature that would give it a single best value.

    A planner's payoff can be a saddle in several actions with linear costs, however each bends the rates.
    It need not be, so those count only with `saddles`.
    """
    t, people, actions = _example(system)

    def costs_and_all(*rows: Array) -> list[PyTree]:
        now = system.situation(t, people, rows, rows)
        return [now.costs, now._replace(transfers=()) if planner else now]

    both = degrees(costs_and_all, *actions)
    at = Instant(Quoted(system.model, system.quote), t, people, people)
    if planner:
        may_bend = [saddles and in_all > in_costs == Degree.AFFINE for in_costs, in_all in both]
        return tuple(
            in_all == Degree.AFFINE or (bends and _interact(actions, at))
            for bends, (_, in_all) in zip(may_bend, both, strict=True)
        )

    in_margins = degrees(lambda *rows: own_slopes(system, at, rows, rows), *actions)
    return tuple(both[k][1] >= Degree.AFFINE > in_margins[k][k] for k in range(len(actions)))


def _interact(actions: Actions, at: Instant) -> bool:
    """Whether a planner's margin in one of the actions, or in one group's, may depend on another."""
    margins = lambda actions, at: social_margins(System(at.model), at, actions)
    return len(actions) > 1 or (actions.size > 1 and not is_separable(margins, actions, at))


class Scales(NamedTuple):
    """How far each constraint and each kink's gap can get from zero, on the side where that is less."""

    constraints: Float[Array, " constraints"]
    gaps: Float[Array, " kinks"]
    # Whether a rate or a cost jumps as each action leaves a bound. The barrier would never see that.
    jumps: Bool[Array, " actions"]

    @classmethod
    def of(cls, system: System, first: Array, last: Array, *, planner: bool) -> Self:
        """From the start, nobody, or everybody in one compartment, with the actions at their bounds."""

        def probe(t: Array, people: Array, is_high: Array) -> tuple[Array, Array, Array]:
            low, high = allowed_range(system, t)
            near = interior(low, high)
            actions = jnp.where(is_high, jnp.minimum(high, near + _FAR), jnp.maximum(low, near - _FAR))
            gaps, sides = [], []

            def recorded(x: Array, y: Array, side: Array | None) -> Array:
                gaps.append(jnp.ravel(x - y))
                sides.append(jnp.zeros(x.size) if side is None else jnp.ravel(side).astype(float))
                return jnp.maximum(x, y)

            rows = [actions] * (1 if planner else 2)
            _, constraints = with_kinks_replaced(facing(system, planner=planner), recorded, t, people, *rows)
            return constraints, joined(gaps), joined(sides)

        start, count = jnp.stack(system.start), len(system.compartments)
        shares = np.vstack([np.zeros(count), np.eye(count), np.full(count, 1 / count)]) + _EMPTY
        states = shares.reshape(*shares.shape, *[1] * len(system.groups)) * jnp.sum(start, axis=0)
        states, times = jnp.concatenate([states, start[None]]), first + (last - first) * np.array([0, 0.4, 1])
        when, where, how = np.indices((len(times), len(states), 2)).reshape(3, -1)
        constraints, gaps, sides = jax.vmap(probe)(times[when], states[where], jnp.asarray(how > 0))
        is_jump = jnp.any(sides > 0, axis=0) & jnp.any(sides < 0, axis=0)
        of_constraints, of_gaps = _reaches(constraints), jnp.min(_reaches(gaps), axis=0)
        least, most = jnp.min(of_constraints, axis=0), jnp.max(of_constraints, axis=0)
        return cls(
            jnp.where(least > 1e-9 * most, least, jnp.where(most > 0, most, 1.0)),
            jnp.where(is_jump | (of_gaps < _EXACT), _EXACT, of_gaps),
            _jumps_at_bounds(system, first, states[-2]),
        )

    def rounded(
        self, faced: Callable[..., Faced], rounding: Rounding, t: Array, *moving: Rows
    ) -> tuple[Faced, Array]:
        """`faced(t, *moving)` with its kinks rounded, and their gaps. Both are in these scales."""

        def with_gaps(t: Array, *moving: Rows) -> tuple[Faced, Array]:
            gaps: list[Array] = []

            def maximum(x: Array, y: Array, side: Array | None) -> Array:
                first = sum(map(len, gaps))
                own = lambda entries: entries[first : first + math.prod(x.shape)].reshape(x.shape)
                gap, width = (x - y) / own(self.gaps), rounding.width * own(self.gaps)
                gaps.append(jnp.ravel(jnp.where(jnp.isfinite(gap), gap, jnp.sign(gap) / _EXACT)))
                if rounding.slopes is not None:
                    return rounded_maximum(x, y, width, own(rounding.slopes))
                slope = lax.stop_gradient(rounded_slopes(x - y, width))
                if rounding.solved_slopes is None:
                    return rounded_maximum(x, y, width, slope)
                change = jnp.where(jnp.isfinite(gap), x - y - lax.stop_gradient(x - y), 0.0)
                return (
                    rounded_maximum(x, y, width, slope) + (own(rounding.solved_slopes) - slope) / 2 * change
                )

            return with_kinks_replaced(faced, maximum, t, *moving), joined(gaps)

        found = call_safely(with_gaps, t, *moving) if len(self.gaps) else (faced(t, *moving), self.gaps)
        (now, constraints), gaps = found
        constraints /= self.constraints
        return (now, jnp.where(constraints < -_SLACKEST, -_SLACKEST, constraints)), gaps


def _jumps_at_bounds(system: System, t: Array, people: Array) -> Bool[Array, " actions"]:
    low, high = allowed_range(system, t)
    near = interior(low, high)
    # For each action and each bound: on it, and just inside it.
    moved = np.eye(len(near), dtype=bool).reshape(len(near), 1, 1, len(near), *[1] * len(system.groups))
    edges = jnp.stack([jnp.stack([side, side + _EMPTY * (near - side)]) for side in (low, high)])
    probes = jnp.where(moved & jnp.isfinite(edges), edges, near).reshape(-1, *near.shape)
    faced = lambda actions: ravel_pytree(system.situation(t, people, actions, actions))[0]
    values = jax.vmap(faced)(jnp.concatenate([near[None], probes]))
    on, inside = jnp.moveaxis(values[1:].reshape(len(near), 2, 2, -1), 2, 0)
    is_jump = abs(on - inside) > 0.01 * abs(inside - values[0]) + 1e-9 * abs(inside)
    return jnp.any(is_jump & jnp.isfinite(on), axis=(1, 2))


def _reaches(values: Float[Array, "probes n"]) -> Float[Array, "2 n"]:
    """The farthest finite value on each side of zero."""
    finite = jnp.where(jnp.isfinite(values), values, 0.0)
    return jnp.stack([jnp.max(side * finite, axis=0, initial=0.0) for side in (1, -1)])
