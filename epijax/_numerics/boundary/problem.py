"""What a boundary problem supplies, and the mesh that it is solved on."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array, lax

from epijax._numerics.loops import repeat
from epijax._numerics.trees import row, with_row


class Span(NamedTuple):
    """The nodes (t, z) around a quadrature point, and its weight in accounting for a kink between them."""

    before: tuple[Array, Array]
    after: tuple[Array, Array]
    weight: Array | float


class Problem(Protocol):
    """A pytree. A point z is the states u followed by as many costates λ."""

    def eased(self, wanted: Array) -> Self:
        """If `wanted`, the same problem in coordinates that are more forgiving but less exact."""

    def start(self) -> Array:
        """u at the first time."""

    def terminal(self, u: Array) -> tuple[Array, Array]:
        """λ at the last time, and the cost of ending at u."""

    def stops(self) -> Array:
        """The first time, the last, and both sides of each jump, sorted: see `stops_around`."""

    def field(self, t: Array, z: Array, span: Span | None = None) -> tuple[Array, Array]:
        """dz/dt and the running cost."""

    def pace(self, t: Array, u: Array, costates: Array) -> tuple[Array, Array, Array]:
        """du/dt, the running cost, and the fewest mesh intervals that a unit of time needs here."""

    def sizes(self, t: Array, z: Array) -> Array:
        """Magnitudes whose largest values along a path set the scale of its errors."""

    def error_scale(self, z: Array, largest_sizes: Array) -> Array:
        """What an error in each component of z is measured against."""


class Mesh(NamedTuple):
    """Intervals in buffers of fixed size, so that refining the mesh never recompiles."""

    times: Array
    points: Array
    intervals: Array

    @property
    def capacity(self) -> int:
        return len(self.times) - 1

    def node(self, k: Array | int) -> tuple[Array, Array]:
        """Time and point `k`. Past the end it repeats the last, so extra intervals have no width."""
        k = jnp.minimum(k, self.intervals)
        return row(self.times, k), row(self.points, k)

    def end(self) -> Array:
        return row(self.points, self.intervals)

    def filled(self, intervals: Array, node: Callable[[Array], tuple[Array, Array]], wanted: Array) -> "Mesh":
        """These buffers holding the nodes `node(k)`, or left as they are unless `wanted`."""

        def write(k: Array, buffers: tuple[Array, ...]) -> tuple[Array, ...]:
            return tuple(
                with_row(rows, k, jnp.where(wanted, new, row(rows, k)))
                for rows, new in zip(buffers, node(k), strict=True)
            )

        times, points = repeat(wanted * (intervals + 1), write, (self.times, self.points))
        return Mesh(times, points, jnp.where(wanted, intervals, self.intervals))

    def overwritten(self, other: "Mesh", wanted: Array) -> "Mesh":
        return self.filled(other.intervals, other.node, wanted)

    def moved(self, step: Array, length: Array | float, wanted: Array) -> "Mesh":
        def move(k: Array, points: Array) -> Array:
            return with_row(points, k, row(points, k) + jnp.where(wanted, length * row(step, k), 0.0))

        return self._replace(points=repeat(wanted * (self.intervals + 1), move, self.points))


def largest_sizes(problem: Problem, mesh: Mesh) -> Array:
    def node(k: Array, largest: Array) -> Array:
        return jnp.maximum(largest, problem.sizes(*mesh.node(k)))

    return repeat(mesh.intervals + 1, node, jnp.zeros_like(problem.sizes(*mesh.node(0))))


def hair(first: Array, last: Array) -> Array:
    """A time too short to matter, yet well above the rounding error of a switch date."""
    return 500 * jnp.finfo(first.dtype).eps * lax.stop_gradient(jnp.maximum(abs(first), abs(last)))


def stops_around(breaks: Array, first: Array, last: Array) -> Array:
    """Nodes a hair to each side of every break, so that no node sits on a jump."""
    margin = hair(first, last)
    inside = (breaks > first + 2 * margin) & (breaks < last - 2 * margin)
    sides = [jnp.where(inside, breaks + side, last - margin) for side in (-margin, margin)]
    return jnp.sort(jnp.concatenate([first[None] + margin, *sides, last[None] - margin]))
