"""A solution as a differentiable function of time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax._numerics.boundary.collocation import cubic, linearise, simpson_residual
from epijax._numerics.boundary.problem import Mesh, Problem, hair, interval_holding
from epijax._numerics.boundary.riccati import Equations, blank_factors, substitute, substitute_transposed
from epijax._numerics.boundary.search import Found
from epijax._numerics.implicit import Push, implicit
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

    def integrals(self, problem: Problem, f: Callable[[Array, Array, Array], Any], ts: Array) -> Any:
        """The integrals of `f(t, z, crossing)` from the start to each of `ts`."""
        crossings = _crossings(problem, self.mesh)

        def sample(index: Array) -> Any:
            k, node = index // len(_NODES), index % len(_NODES)
            width = self.mesh.node(k + 1)[0] - self.mesh.node(k)[0]
            value = f(*self.within(k, jnp.asarray(_NODES)[node]), crossings[k])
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


def differentiable(problem: Problem, found: Found) -> Solution:
    """What a search found, with its derivatives in the leaves of `problem`."""
    grid = found.mesh._replace(points=None)
    points = implicit(_tangent)(found.mesh.points, (problem, grid))
    mesh = Mesh(_moving_times(problem, grid), points, grid.intervals)
    return Solution(mesh, _slopes(problem, mesh), found.quartics)


def _moving_times(problem: Problem, grid: Mesh) -> Array:
    """The mesh times, stretched between the stops as those move."""

    def stretch(times: Array, arguments: tuple[Array, Array], push: Push) -> Array:
        stops, times = lax.stop_gradient(arguments)
        k = jnp.clip(jnp.searchsorted(stops, times, side="right") - 1, 0, len(stops) - 2)
        width = stops[k + 1] - stops[k]
        fraction = jnp.where(width > 0, (times - stops[k]) / jnp.where(width > 0, width, 1.0), 1.0)
        motion = push(lambda arguments: arguments[0])
        return (1 - fraction) * motion[k] + fraction * motion[k + 1]

    return implicit(stretch)(grid.times, (problem.stops(), grid.times))


def _slopes(problem: Problem, mesh: Mesh) -> Array:
    def slope(k: Array) -> Array:
        t, z = mesh.node(k)
        return problem.field(t, z, z[len(z) // 2 :])[0]

    return map_first(mesh.intervals + 1, mesh.capacity + 1, slope)


def _crossings(problem: Problem, mesh: Mesh) -> Array:
    """For each interval that holds a kink, the density of its point mass per unit of clearance."""
    problem, mesh = lax.stop_gradient((problem, mesh))
    clearances = map_first(mesh.intervals + 2, mesh.capacity + 2, lambda k: problem.clearance(*mesh.node(k)))
    before, after = clearances[:-1], clearances[1:]
    crosses = (before * after < 0) & (abs(after - before) > 1e-12)
    return jnp.where(crosses, 1 / abs(after - before), 0.0)


def _residuals(problem: Problem, grid: Mesh, points: Array) -> Equations:
    mesh = Mesh(_moving_times(problem, grid), points, grid.intervals)
    slopes, crossings = _slopes(problem, mesh), _crossings(problem, mesh)
    n = points.shape[1] // 2

    def residual(k: Array) -> Array:
        (t0, z0), (t1, z1) = mesh.node(k), mesh.node(k + 1)
        f0, f1 = (slopes[jnp.minimum(j, mesh.intervals)] for j in (k, k + 1))
        z = cubic(0.5, t1 - t0, z0, z1, f0, f1)
        middle = problem.field((t0 + t1) / 2, z, z[n:], 6 / 4 * crossings[k])[0]
        return simpson_residual(t1 - t0, z0, z1, f0, middle, f1)

    end = mesh.node(mesh.intervals)[1]
    middle = map_first(mesh.intervals, mesh.capacity + 1, residual)
    return Equations(points[0, :n] - problem.start(), middle, end[n:] - problem.terminal(end[:n])[0])


def _tangent(points: Array, arguments: tuple[Problem, Mesh], push: Push) -> Array:
    problem, grid = arguments
    n = points.shape[1] // 2
    fixed_problem, fixed_mesh = lax.stop_gradient((problem, grid._replace(points=points)))
    factors, end_gain, _ = linearise(fixed_problem, fixed_mesh, blank_factors(grid.capacity, n))
    used = jnp.arange(grid.capacity + 1)[:, None] <= grid.intervals

    # A linear solve needs its unknowns and its equations in one shape: the two ends share the last row.
    def packed(equations: Equations) -> Array:
        ends = jnp.concatenate([equations.first, equations.last])
        is_last = jnp.arange(grid.capacity + 1)[:, None] == grid.intervals
        return jnp.where(is_last, ends, jnp.where(used, equations.middle, 0.0))

    def solve(_: Any, rows: Array) -> Array:
        ends = rows[grid.intervals]
        return jnp.where(used, substitute(factors, end_gain, grid.intervals, Equations(ends[:n], rows, ends[n:])), 0.0)

    def solve_transposed(_: Any, rows: Array) -> Array:
        return packed(substitute_transposed(factors, end_gain, grid.intervals, rows))

    jacobian = jax.linearize(lambda points: packed(_residuals(problem, grid, points)), points)[1]
    forcing = push(lambda arguments: packed(_residuals(*arguments, points)))
    return lax.custom_linear_solve(jacobian, -forcing, solve, solve_transposed)
