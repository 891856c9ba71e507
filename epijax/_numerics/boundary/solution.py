"""A solution as a function of time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax._numerics.boundary.collocation import cubic
from epijax._numerics.boundary.problem import Mesh, Span, hair, interval_holding
from epijax._numerics.loops import map_first
from epijax._numerics.quadrature import gauss_legendre

_NODES, _WEIGHTS = gauss_legendre(4)
# Row p holds the weights of the nodes in the coefficient of s^(p+1) in the integral from 0 to s.
_ANTIDERIVATIVE = np.linalg.inv(np.vander(_NODES, increasing=True)) / np.arange(1, 5)[:, None]


class Solution(NamedTuple):
    mesh: Mesh
    slopes: Array
    quartics: Array

    def at(self, t: Array) -> Array:
        return self.within(*self._locate(t))[1]

    def within(self, k: Array, fraction: Array) -> tuple[Array, Array]:
        """The time and the point a `fraction` of the way through interval `k`."""
        (t0, z0), (t1, z1) = self.mesh.node(k), self.mesh.node(k + 1)
        f0, f1 = (self.slopes[jnp.minimum(j, self.mesh.intervals)] for j in (k, k + 1))
        quartic = jnp.where(k < self.mesh.intervals, self.quartics[k], 0.0) * (fraction * (1 - fraction)) ** 2
        return t0 + fraction * (t1 - t0), cubic(fraction, t1 - t0, z0, z1, f0, f1) + quartic

    def integrals(self, f: Callable[[Array, Array, Span], Any], ts: Array) -> Any:
        """The integrals of `f(t, z, span)` from the start to each of `ts`."""

        def sample(index: Array) -> Any:
            k, node = index // len(_NODES), index % len(_NODES)
            span = Span(self.mesh.node(k), self.mesh.node(k + 1), 1.0)
            width = span.after[0] - span.before[0]
            value = f(*self.within(k, jnp.asarray(_NODES)[node]), span)
            return jax.tree.map(lambda leaf: width * leaf, value)

        samples = map_first(self.mesh.intervals * len(_NODES), self.mesh.capacity * len(_NODES), sample)
        ks, fractions = jax.vmap(self._locate)(ts)
        partial_weights = jnp.stack([fractions**power for power in range(1, 5)], axis=1) @ _ANTIDERIVATIVE

        def accumulate(rows: Array) -> Array:
            rows = rows.reshape(self.mesh.capacity, len(_NODES), *rows.shape[1:])
            whole = sum(weight * rows[:, node] for node, weight in enumerate(_WEIGHTS))
            return (jnp.cumsum(whole, axis=0) - whole)[ks] + jnp.einsum("tn,tn...->t...", partial_weights, rows[ks])

        return jax.tree.map(accumulate, samples)

    def _locate(self, t: Array) -> tuple[Array, Array]:
        # Looking a little early keeps a time that falls on a jump out of the hairline interval around it.
        margin = 2 * hair(self.mesh.times[0], self.mesh.node(self.mesh.intervals)[0])
        k = interval_holding(*lax.stop_gradient((self.mesh.times, self.mesh.intervals, t - margin)))
        t0, t1 = self.mesh.node(k)[0], self.mesh.node(k + 1)[0]
        return k, (t - t0) / (t1 - t0)
