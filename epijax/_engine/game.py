"""A declared model as a boundary value problem: compartments forward in time, their values backward.

This is a finite-state mean-field game. Sizes obey the Kolmogorov equation. With h the Hamiltonian of a person
in each compartment (cost plus expected change in value) and ρ the discount rate, private values obey the
Hamilton-Jacobi-Bellman equation V' = ρV - h. The planner's are the costates of Pontryagin's principle,
V' = ρV - ∂(Σ size · h)/∂size, which adds what a person in each compartment does to everyone else.
"""

from typing import Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from epijax._core.model import Model
from epijax._engine.calendar import Calendar
from epijax._engine.choice import NASH, PLANNER, Instant, social_hamiltonian, social_margins
from epijax._engine.coordinates import Coordinates, LogCoordinates
from epijax._engine.markets import at_clearing_prices
from epijax._engine.prescribed_actions import Given, actions_at
from epijax._engine.pulse_table import PulseTable
from epijax._engine.system import Actions, Situation, System, total
from epijax._numerics.boundary_value.problem import Point, Span, States, Time, margin, stops_around
from epijax._numerics.roots.complementarity import Box, Freedom, Neighbours, interior
from epijax._numerics.timeline import resolution

Chooser = Literal["nash", "planner", "given"]

# "usual" is whichever suits the model's form. The others are what a direct call tries if that fails.
Method = Literal["usual", "newton", "interior"]


class Accuracy(NamedTuple):
    tolerance: ArrayLike
    max_intervals: int
    max_step: Array | None
    method: Method


class Game(eqx.Module):
    """`breaks` are the times at which a step must end, padded with `last`.

    Each pulse acts at one of them, and so in exactly one interval of a mesh, however that is cut.
    """

    model: Model
    given: Given
    pulses: PulseTable
    first: Time
    last: Time
    breaks: Float[Array, " breaks"]
    pulse_breaks: Float[Array, " dates"]
    has_all_breaks: Array
    mesh_stops: Float[Array, " stops"]
    coordinates: Coordinates
    chooser: Chooser = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: Model, horizon: Float[Array, " 2"], chooser: Chooser, given: Given, accuracy: Accuracy
    ) -> Self:
        chooser = chooser if System(model).actions else "given"
        calendar = Calendar.of(
            model,
            given,
            horizon,
            accuracy.max_step,
            chosen=chooser != "given",
            constrained=chooser == "planner",
        )
        first, last, found = horizon[0], calendar.ts[-1], calendar.timeline.stops(accuracy.max_intervals)
        inside = jnp.isfinite(found.times)
        breaks = jnp.where(
            inside, jax.vmap(calendar.timeline.tied)(jnp.where(inside, found.times, 0.0)), last
        )
        stops = stops_around(breaks, found.is_break, first, last)
        model_now, pulses, t0 = lax.stop_gradient((calendar.model, calendar.pulses, stops[0]))
        coordinates = cls._coordinates(System(model_now), pulses, t0, explore=chooser == "planner")
        acting = _merged(pulses.dates, *lax.stop_gradient((breaks, first, last)))
        return cls(*calendar[:3], first, last, breaks, acting, found.complete, stops, coordinates, chooser)

    @staticmethod
    def _coordinates(system: System, pulses: PulseTable, t0: Time, *, explore: bool) -> Coordinates:
        return LogCoordinates.of(system, pulses, t0, explore=explore)

    @property
    def has_impulses(self) -> bool:
        return bool(self.pulses.amounts)

    @property
    def system(self) -> System:
        return System(self.model)

    @property
    def conditions(self) -> Box[Instant]:
        return PLANNER if self.chooser == "planner" else NASH

    def report_times(self, ts: Float[Array, " times"]) -> Float[Array, " times"]:
        return self.pulses.report_times(ts, jnp.stack([self.first, self.last]))

    def blended(self, wanted: Array) -> Self:
        return eqx.tree_at(lambda game: game.coordinates, self, self.coordinates.blended(wanted))

    def instant(self, t: Time, u: States, values: States) -> Instant:
        shape = (-1, *self.system.groups)
        at = Instant(self.model, t, self.coordinates.sizes(u).reshape(shape), values.reshape(shape))
        reachable = self.coordinates.reachable
        if self.chooser == "planner" and reachable is not None:
            # Where there is no epidemic, the social cost of a first case would grow until it overflowed.
            at = at._replace(visible=jnp.where(reachable.reshape(shape) | (u.reshape(shape) != 0), 1.0, 0.0))
        return self.priced(at)

    def priced(self, at: Instant) -> Instant:
        return at if self.chooser == "given" else at_clearing_prices(at, planner=self.chooser == "planner")

    def choose(self, at: Instant, span: Span | Freedom | None = None) -> Actions:
        if self.chooser == "given":
            return actions_at(self.system, self.given, at.t)
        return self.conditions.solve(at, self._neighbours(span) if isinstance(span, Span) else span)

    def reported(self, at: Instant) -> Actions:
        return self.choose(at)

    def social_margins(self, at: Instant, actions: Actions) -> Actions:
        return social_margins(self.system, at, actions)

    def step_ends(self) -> Float[Array, " times"]:
        """The times at which what people face along the solution may jump."""
        return self.breaks

    def kinks(self, t: Time, z: Point, span: Span) -> Freedom | None:
        if self.chooser == "given":
            return None
        return self.conditions.freedom(self.instant(t, *jnp.split(z, 2)), self._neighbours(span))

    def flatness(self, at: Instant, actions: Actions) -> Float[Array, "2 ..."]:
        """Where the objective is not strictly convex in an action: whether it is off each bound.

        An action that is off both at some time jumps between them, or has no best value.
        """
        if self.chooser == "given":
            return jnp.zeros((2, 0))
        at, actions = lax.stop_gradient((at, actions))
        low, high = self.conditions.bounds(at)
        curvature = self.conditions.curvature(actions, at)
        is_flat = (curvature <= 0) & jnp.stack([actions > low, actions < high])
        if self.chooser == "nash":
            # A cost such as x³ has no curvature at zero, where the path's own error may give it either sign.
            noise = 1e-6 * jnp.maximum(self.conditions.curvature(interior(low, high), at), 0.0)
            is_flat |= curvature < -noise
        return is_flat.astype(actions.dtype)

    def has_linear_cost(self, t: Time, z: Point) -> Array:
        """Whether the objective at this point has no curvature in some action."""
        if self.chooser == "given":
            return jnp.asarray(False)
        at = lax.stop_gradient(self.instant(t, *jnp.split(z, 2)))
        return jnp.any(self.conditions.curvature(interior(*self.conditions.bounds(at)), at) == 0)

    def discount_factor(self, t: Time) -> Array:
        return jnp.exp(-self.system.discount * (t - self.first))

    def discounted_cost(self, at: Instant, now: Situation) -> Array:
        return self.discount_factor(at.t) * total(at.people, now.costs)

    def start(self) -> States:
        return self.coordinates.of_sizes(jnp.stack(self.system.start).ravel())

    def stops(self) -> Float[Array, " stops"]:
        return self.mesh_stops

    def terminal(self, u: States) -> tuple[States, Array]:
        system, people = self.system, self.instant(self.last, u, u).people

        def cost(people: Array) -> Array:
            return total(people, system.terminal_costs(people))

        values = (
            jax.grad(cost)(people) if self.chooser == "planner" else jnp.stack(system.terminal_costs(people))
        )
        return values.ravel(), self.discount_factor(self.last) * cost(people)

    def field(self, t: Time, z: Point, span: Span | Freedom | None = None) -> tuple[Point, Array]:
        u, values = jnp.split(z, 2)
        at = self.instant(t, u, values)
        actions = self.choose(at, span)
        now = at.facing(actions, actions)
        slope = jnp.concatenate([self._velocity(u, at, now), self._value_slope(at, actions, now)])
        return slope, self.discounted_cost(at, now)

    def impulse(self, t0: Time, t1: Time, inputs: Point) -> Point:
        system, (u, values) = self.system, jnp.split(inputs, 2)
        pulses, (after, until) = self.pulses._replace(dates=self.pulse_breaks), lax.stop_gradient((t0, t1))
        due, at = pulses.due(system, after, until), self.instant(t0, u, values)
        change = jnp.stack(system.change(system.flows(due, at.people))).ravel()
        of_values = -system.hamiltonians(due, at.values, private=False).ravel()
        jump = jnp.concatenate([self.coordinates.moved(u, change) - u, of_values])
        return jnp.where(jnp.any((pulses.dates > after) & (pulses.dates <= until)), jump, 0.0)

    def steered(self, t: Time, u: States, values: States) -> tuple[States, Array, Array]:
        at = self.instant(t, u, values)
        actions = self.choose(at)
        now = at.facing(actions, actions)
        velocity = self._velocity(u, at, now)
        fastest = jnp.max(jnp.array([self.system.discount, *map(jnp.max, now.rates.values())]))
        return velocity, self.discounted_cost(at, now), self._mesh_density(fastest, velocity)

    def sizes(self, t: Time, z: Point) -> Array:
        u, values = jnp.split(z, 2)
        people = abs(self.coordinates.sizes(u))
        population = jnp.sum(people) + jnp.finfo(u.dtype).tiny
        return jnp.concatenate([abs(z), jnp.stack([population, jnp.sum(people * abs(values)) / population])])

    def error_scale(self, z: Point, largest_sizes: Array) -> Point:
        (u, values), (largest_u, largest_values) = jnp.split(z, 2), jnp.split(largest_sizes[:-2], 2)
        population, average_value = largest_sizes[-2:]
        of_states = jnp.where(
            self.coordinates.linear, abs(u) + 0.1 * largest_u + 1e-9 * population, 1 + abs(u) / 50
        )
        floor = 0.1 * jnp.minimum(largest_values, average_value) + 1e-3 * average_value
        return jnp.concatenate([of_states, abs(values) + floor]) + 1e-100

    def _neighbours(self, span: Span) -> Neighbours:
        before, after = (self.instant(t, *jnp.split(z, 2)) for t, z in (span.before, span.after))
        return Neighbours(before, after, span.weight)

    def _mesh_density(self, fastest_rate: Array, velocity: States) -> Array:
        """Values change as fast as people leave a compartment; the planner's also as fast as one grows."""
        if self.chooser != "planner":
            return fastest_rate / 4
        return jnp.maximum(
            fastest_rate / 4, 2 * jnp.max(jnp.where(self.coordinates.logarithmic, velocity, 0.0))
        )

    def _velocity(self, u: States, at: Instant, now: Situation) -> States:
        change = self.system.change(self.system.flows(now, at.people))
        return self.coordinates.velocity(u, jnp.stack(change).ravel())

    def _value_slope(self, at: Instant, actions: Actions, now: Situation) -> States:
        system = self.system
        if self.chooser == "planner":
            hamiltonian = lambda people: social_hamiltonian(system, at._replace(people=people), actions)
            paid = jnp.stack(jax.grad(hamiltonian)(tuple(at.people)))
        else:
            paid = system.hamiltonians(now, at.values, private=True)
        return (system.discount * at.values - paid).ravel()


def _merged(dates: Array, breaks: Array, first: Time, last: Time) -> Array:
    """The break into which the timeline merged each date. A date that has none is put off for ever."""
    delays = dates[:, None] - breaks + margin(first, last)
    is_merged = (delays > 0) & (delays <= 2 * margin(first, last) + resolution(first, last))
    latest = jnp.max(jnp.where(is_merged, breaks, -jnp.inf), axis=1, initial=-jnp.inf)
    return jnp.where(jnp.any(is_merged, axis=1), latest, jnp.inf)
