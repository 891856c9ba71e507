"""A power cost of effort."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from epijax._core.model import Model
from epijax._core.ranges import Parameter, parameter


class PowerCost(Model):
    """The cost `scale * |x|**power / power` of an effort `x`, differentiable in all three.

    >>> import epijax as ej
    >>> float(ej.PowerCost(4)(0.5))
    0.5
    """

    scale: Parameter = parameter(at_least=0)
    power: Parameter = parameter(2, at_least=1)

    def __call__(self, x: ArrayLike) -> Array:
        size = jnp.abs(jnp.asarray(x, dtype=float))
        shifted = size + _negligible(size)
        # Unlike `**`, this form shares one logarithm and one exponential with all its derivatives.
        return self.scale / self.power * size * shifted * jnp.exp((self.power - 2) * jnp.log(shifted))


def best_effort(scale: Array, power: Array, gain: Array) -> Array:
    """The `x` in [0, 1] that minimises `PowerCost(scale, power)(x) - gain * x`."""
    interior = (gain >= 0) & (gain < scale) & (power > 1)
    ratio = jnp.where(interior, gain, 1) / jnp.where(interior, scale, 1)
    exponent = 1 / jnp.where(interior, power - 1, 1)
    shifted = ratio + _negligible(ratio)
    effort = ratio * jnp.exp((exponent - 1) * jnp.log(shifted))
    return jnp.where(interior, effort, (gain >= scale) & (gain > 0))


def _negligible(like: Array) -> float:
    """A shift away from zero that changes no value, yet keeps four derivatives of a logarithm finite."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.2
