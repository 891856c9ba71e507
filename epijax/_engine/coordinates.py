"""Coordinates in which an epidemic is nearly a straight line, however small it gets.

A compartment that starts with people in it is held as its logarithm. One that starts empty has none: if the
first cases feed it, as they do a latent stage, it is `asinh(size / seed)`, where the seed is the current size of
the compartment that started smallest. Any other is held as it is.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from epijax._engine.system import System
from epijax._numerics.box import interior

# Logarithms of sizes. Below the first a compartment no longer matters to the rest; the second is near underflow.
_NEGLIGIBLE, _SMALLEST = -150.0, -600.0


class Coordinates(NamedTuple):
    logarithmic: Array
    relative: Array
    seed: Array
    reachable: Array

    @classmethod
    def of(cls, system: System, t0: Array) -> Self:
        start = lax.stop_gradient(jnp.stack(system.start))
        logarithmic = start.ravel() > 0
        seed = (jnp.arange(start.size) == jnp.argmin(jnp.where(logarithmic, start.ravel(), jnp.inf))) & logarithmic
        reachable, fed = _explore(system, t0, start)
        return cls(logarithmic, fed.ravel() & ~logarithmic, seed, reachable.ravel())

    def of_start(self, sizes: Array) -> Array:
        logarithms = jnp.log(jnp.where(self.logarithmic, sizes, 1.0))
        over_seed = jnp.arcsinh(jnp.where(self.relative, sizes, 0.0) * jnp.exp(-self._at_seed(logarithms)))
        return jnp.where(self.logarithmic, logarithms, jnp.where(self.relative, over_seed, sizes))

    def sizes(self, u: Array, *, exact: bool = False) -> Array:
        """The compartments. Unless `exact`, ones on the way to underflow are held above it, in proportion."""
        exponent, sign, fade = self._parts(u, exact)
        factor = jnp.where(self.relative, sign * (1 - fade) / 2, 1.0)
        return jnp.where(self.logarithmic | self.relative, factor * jnp.exp(exponent), u)

    def velocity(self, u: Array, change: Array) -> Array:
        """du/dt, given the change in `sizes(u)`."""
        exponent, sign, fade = self._parts(u, exact=False)
        per_person = change * jnp.exp(-exponent)
        over_seed = (2 * per_person - sign * (1 - fade) * self._at_seed(per_person)) / (1 + fade)
        return jnp.where(self.relative, over_seed, per_person)

    def seed_share(self, u: Array) -> Array:
        sizes = self.sizes(u)
        return jnp.where(jnp.any(self.seed), self._at_seed(sizes) / jnp.sum(sizes), 1.0)

    def _parts(self, u: Array, exact: bool) -> tuple[Array, Array, Array]:
        sign = jnp.where(u < 0, -1.0, 1.0)
        distance, seed = jnp.where(self.relative, sign * u, 0.0), self._at_seed(u)
        exponent = jnp.where(self.relative, seed + distance, jnp.where(self.logarithmic, u, 0.0))
        if not exact:
            lifted = jnp.clip(exponent + jnp.maximum(2 * _NEGLIGIBLE - seed, 0), _SMALLEST, _NEGLIGIBLE)
            exponent = jnp.where(exponent < _NEGLIGIBLE, lifted, exponent)
        return exponent, sign, jnp.exp(-2 * distance)

    def _at_seed(self, values: Array) -> Array:
        return jnp.sum(jnp.where(self.seed, values, 0.0))


def _explore(system: System, t0: Array, start: Array) -> tuple[Array, Array]:
    """The compartments that people can reach at once, and those of them that the first cases feed.

    These have a way out, and would stay empty if everyone started in the largest compartment.
    """
    actions = interior(*system.bounds(t0))
    sources = {source for source, _ in system.situation(t0, start, actions, actions).rates}
    passed_through = jnp.array([name in sources for name in system.compartments]).reshape(-1, *[1] * len(system.groups))

    def trickle(_: Array, state: Array) -> Array:
        flows = system.flows(system.situation(t0, state, actions, actions), state)
        inflows = {(None, name): sum(abs(flow) for (_, target), flow in flows.items() if target == name) for name in system.compartments}
        return state + 1e-3 * jnp.stack(system.change(inflows))

    totals = start.reshape(len(start), -1).sum(axis=1).reshape(passed_through.shape)
    starts = jnp.stack([start, jnp.where(totals == totals.max(), start, 0.0)])
    seeded, unseeded = lax.stop_gradient(jax.vmap(lambda state: lax.fori_loop(0, len(start), trickle, state))(starts))
    return seeded > 0, passed_through & (seeded > 0) & ~(unseeded > 0)
