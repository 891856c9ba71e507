"""What a report measures of a path.

Let C(t) be a cumulative flow or a level, and F the distribution of the delay before it is reported. What
has been reported by time t is

    R(t) = C(t₀) + ∫ F(t - s) dC(s).

Prevalence is `rate * R(t)`, and incidence is `rate * (R(t) - R(t - interval))`. Between the path's times C
is taken to be linear, which makes the integral a sum of partial moments of F, exact for any delay.
"""

import abc
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax._core.model import Model
from epijax._core.ranges import Parameter
from epijax._engine.path import Path
from epijax._engine.schedule import value_at
from epijax.distributions import Distribution


class Observation(Model):
    """What `Prevalence` and `Incidence` share: a reporting rate, a delay and a choice of group."""

    rate: Parameter = eqx.field(default=1.0, kw_only=True)
    delay: Parameter = eqx.field(default=None, kw_only=True)
    group: int | None = eqx.field(default=None, kw_only=True, static=True)

    def requirements(self) -> Iterator[tuple[Any, str]]:
        if isinstance(self.delay, Distribution):
            least: Any = self.delay.support[0]
            yield least >= 0, "delay must be a distribution of positive numbers"
        elif eqx.is_array(self.delay) and self.delay.ndim == 0:
            yield self.delay >= 0, "delay must be in [0, inf)"
        elif self.delay is not None:
            raise ValueError(f"{type(self).__name__}: delay must be a number or one of ej.distributions")

    @abc.abstractmethod
    def _measure(self, path: Path, grid: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> Array:
        """The reports on the intervals from `starts` to `ends`. Those are in `grid`, the path's times."""

    def _delayed(self, curve: Array, grid: np.ndarray, times: np.ndarray) -> Array:
        if self.delay is None:
            return curve[np.searchsorted(grid, times)]
        # On an even grid few lags are distinct, and the distribution is evaluated only at those.
        lags, position = np.unique(np.maximum(times[:, None] - grid, 0).round(9), return_inverse=True)
        if isinstance(self.delay, Distribution):
            area = lags * self.delay.cdf(lags) - self.delay.partial_moment(lags)
        else:
            area = jnp.where((lags >= self.delay) & (lags > 0), lags - self.delay, 0.0)
        shares = -jnp.diff(area[position.reshape(len(times), -1)], axis=1) / np.diff(grid)
        return curve[0] + jnp.tensordot(shares, jnp.diff(curve, axis=0), axes=1)

    def _reported(self, values: Array, times: np.ndarray) -> Array:
        """`values` times the rate, for the chosen group or summed over all."""
        label, groups = type(self).__name__, values.shape[1:]
        rates = value_at(self.rate, times) if callable(self.rate) else self.rate[None]
        if rates.shape[1:] not in ((), groups):
            raise ValueError(f"{label}: rate has shape {rates.shape[1:]}, but the groups have shape {groups}")
        by_group = values.reshape(len(times), -1) * rates.reshape(len(rates), -1)
        if self.group is None:
            return by_group.sum(axis=1)
        if self.group not in range(by_group.shape[1]):
            raise ValueError(f"{label}: group must be from 0 to {by_group.shape[1] - 1}, not {self.group!r}")
        return by_group[:, self.group]


class Prevalence(Observation):
    """The level of a compartment or an action at each date, times `rate`.

    `rate` is a number, one for each group, or a schedule. `delay` is a number or a distribution. Groups
    are summed unless `group` picks one.
    """

    name: str = eqx.field(static=True)

    def _measure(self, path: Path, grid: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> Array:
        return self._reported(self._delayed(path[self.name], grid, ends), ends)


class Incidence(Observation):
    """How many moved from `source` to `target` in the interval that ends at each date, times `rate`.

    `interval` is the length of each, or `"previous"` to reach back to the date before. Evenly spaced and
    monthly data need neither. `rate`, `delay` and `group` are as for `Prevalence`.
    """

    source: str | None = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    interval: float | str | None = eqx.field(default=None, kw_only=True, static=True)

    def requirements(self) -> Iterator[tuple[Any, str]]:
        yield from super().requirements()
        is_length = isinstance(self.interval, int | float) and self.interval > 0
        yield is_length or self.interval in (None, "previous"), "interval must be positive, or 'previous'"

    def _measure(self, path: Path, grid: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> Array:
        edges = np.union1d(starts, ends)
        totals = self._delayed(path.flow(self.source, self.target), grid, edges)
        return self._reported(
            totals[np.searchsorted(edges, ends)] - totals[np.searchsorted(edges, starts)], ends
        )
