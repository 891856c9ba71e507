"""`Distribution`: what every distribution of one continuous variable offers."""

import abc

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from epijax._core.model import Model, as_float_array, is_valid
from epijax._core.tracing import is_traced
from epijax._numerics.quadrature import integrate
from epijax._numerics.roots import bracketed_root

# Pieces of [0, 1] that shrink towards both ends, where a quantile function is singular.
_SHRINKING = [0.0, *(0.5 * 8.0**-k for k in range(16, 0, -1))]
_GRADED = [*_SHRINKING, 0.5, *(1 - edge for edge in reversed(_SHRINKING))]


class Distribution(Model):
    """Base of the distributions of one continuous variable X. Every method acts elementwise.

    For your own, annotate its parameters and define `support` and `cdf_inside`; the rest is derived.

    >>> import epijax as ej
    >>> class Pareto(ej.distributions.Distribution):
    ...     index: float = ej.parameter(above=1)
    ...     support = (1.0, float("inf"))
    ...     def cdf_inside(self, x):
    ...         return 1 - x**-self.index
    >>> print(f"{Pareto(2).quantile(0.75):.6f}")
    2.000000
    """

    @property
    @abc.abstractmethod
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """The least and greatest values of X. The least is finite; the greatest may be infinite."""

    @abc.abstractmethod
    def cdf_inside(self, x: Array) -> Array:
        """The formula for P(X ≤ x). It is called only with `low < x < high`."""

    @property
    def kinks(self) -> Array:
        """The finite points, in rising order, at which the density may jump or be singular."""
        low, high = self.support
        return jnp.array([low, jnp.where(jnp.isfinite(high), high, low)], dtype=float)

    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x)."""
        x, inner = self._within(x)
        return self._extend(x, 0.0, self.cdf_inside(inner), 1.0)

    def survival(self, x: ArrayLike) -> Array:
        """P(X > x)."""
        x, inner = self._within(x)
        return self._extend(x, 1.0, self._survival(inner), 0.0)

    def pdf(self, x: ArrayLike) -> Array:
        """The density; where it jumps, its value just to the right."""
        x, inner = self._within(x)
        return self._extend(x, 0.0, self._pdf(inner), 0.0)

    def quantile(self, p: ArrayLike) -> Array:
        """The least x in the support with P(X ≤ x) ≥ p."""
        p = as_float_array(p, "p")
        if not is_traced(p) and not (jax.device_get(p) >= 0).all() & (jax.device_get(p) <= 1).all():
            raise ValueError(f"{type(self).__name__}.quantile: p must be in [0, 1], not {p}")
        return self._quantile(p) * nan_unless(is_valid(self) & (p >= 0) & (p <= 1))

    def partial_moment(self, x: ArrayLike, order: int = 1) -> Array:
        """E[X^order; X ≤ x]: the moment counted only over values up to `x`."""
        x, inner = self._within(x)
        return self._extend(x, 0.0, self._partial_moment(inner, whole_order(order)), self.moment(order))

    def moment(self, order: int) -> Array:
        """E[X^order]."""
        return self._moment(whole_order(order)) * nan_unless(is_valid(self))

    def mean(self) -> Array:
        """E[X]."""
        return self.moment(1)

    # The families override these with closed forms.

    _formulas_hold_at_low = False

    def _survival(self, x: Array) -> Array:
        return 1 - self.cdf_inside(x)

    def _pdf(self, x: Array) -> Array:
        return jax.jvp(self.cdf_inside, (x,), (jnp.ones_like(x),))[1]

    def _quantile(self, p: Array) -> Array:
        low, high = self.support
        inner = jnp.where((p > 0) & (p < 1), p, 0.5)
        return jnp.where(p <= 0, low, jnp.where(p >= 1, high, self._quantile_inside(inner)))

    def _quantile_inside(self, p: Array) -> Array:
        low, high = self.support
        bounded = jnp.isfinite(high)
        width = jnp.where(bounded, high, low + 1) - low
        reach = 0.95 * jnp.log(jnp.finfo(p.dtype).max)

        def stretch(z: Array) -> Array:  # so that either tail is found to relative accuracy
            return low + width * jnp.where(bounded, jax.nn.sigmoid(z), jnp.exp(z))

        def invert(share: Array) -> Array:
            def excess(z: Array) -> Array:
                x = stretch(z)
                return jnp.where(share < 0.5, self.cdf(x) - share, 1 - share - self.survival(x))

            return stretch(bracketed_root(excess, -reach, reach).value)

        return jnp.vectorize(invert)(p)

    def _partial_moment(self, x: Array, order: int) -> Array:
        return jnp.vectorize(lambda share: self._lowest_moment(share, order))(self.cdf_inside(x))

    def _moment(self, order: int) -> Array:
        return self._lowest_moment(jnp.ones(()), order)

    def _lowest_moment(self, share: Array, order: int) -> Array:
        """The moment over the lowest `share` of the population."""
        edges = jnp.concatenate([share * jnp.array(_GRADED), jnp.minimum(self.cdf(self.kinks), share)])
        last = 1 - jnp.finfo(share.dtype).eps
        return integrate(lambda p: self._quantile(jnp.minimum(p, last)) ** order, jnp.sort(edges), order=12)

    def _is_under(self, x: Array) -> Array:
        return x < self.support[0] if self._formulas_hold_at_low else x <= self.support[0]

    def _within(self, x: ArrayLike) -> tuple[Array, Array]:
        """`x`, and a copy moved inside the support, where the formulas and their derivatives are finite."""
        x, (low, high) = as_float_array(x, "x"), self.support
        inside = jax.lax.stop_gradient(jnp.where(jnp.isfinite(high), (low + high) / 2, low + 1))
        return x, jnp.where(self._is_under(x) | (x >= high), inside, x)

    def _extend(self, x: Array, under: ArrayLike, inside: Array, over: ArrayLike) -> Array:
        value = jnp.where(self._is_under(x), under, jnp.where(x >= self.support[1], over, inside))
        return value * nan_unless(is_valid(self) & ~jnp.isnan(x))


def nan_unless(holds: Array) -> Array:
    """A factor that spoils a value and its derivatives where `holds` is false."""
    return jnp.where(holds, 1.0, jnp.nan)


def whole_order(order: int) -> int:
    if is_traced(order) or order != int(order) or order < 0:
        raise ValueError(f"the order of a moment must be a whole number, 0 or more, not {order!r}")
    return int(order)
