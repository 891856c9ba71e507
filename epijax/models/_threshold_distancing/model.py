"""The parameters and the calls."""

from collections.abc import Iterator
from typing import Any

from jax import Array

from epijax._core.model import Model, require_constants
from epijax._core.names import unknown_name
from epijax._core.ranges import Parameter, parameter
from epijax._engine.path import Path
from epijax._engine.times import as_times
from epijax.models._threshold_distancing import solve

_RULES = {"plateau": solve.PLATEAU, "foresight": solve.FORESIGHT, "published": solve.PUBLISHED}


class ThresholdDistancing(Model):
    """An SIR epidemic in which distancing has a linear `cost`, so that it starts at a threshold.

    The `rule` is `"plateau"`, the paper's path with its threshold mended; `"published"`, the same with
    eq. 18 as printed; or `"foresight"`, the exact Nash path. The horizon is infinite.

    >>> import epijax as ej
    >>> round(float(ej.models.ThresholdDistancing().uncontrolled().peak), 4)
    0.2339
    """

    beta: Parameter = parameter(0.5, at_least=0)
    gamma: Parameter = parameter(0.2, above=0)
    cost: Parameter = parameter(0.02, at_least=0)
    discount: Parameter = parameter(0.01, above=0)
    payoff_susceptible: Parameter = parameter(0.0)
    payoff_infected: Parameter = parameter(-1.0)
    payoff_recovered: Parameter = parameter(0.0)
    i0: Parameter = parameter(1e-3, at_least=0, at_most=1)

    def requirements(self) -> Iterator[tuple[Any, str]]:
        require_constants(self)
        yield (self.i0 == 0) | (self.i0 >= 1e-30), "i0 must be 0 or in [1e-30, 1]"

    @property
    def value_infected(self) -> Array:
        """The discounted payoff of someone just infected (eq. 10)."""
        recovery = self.gamma * self.payoff_recovered / self.discount
        return (self.payoff_infected + recovery) / (self.discount + self.gamma)

    def uncontrolled(self) -> solve.Uncontrolled:
        """The peak (eq. 6) and the final size (eq. 7) when nobody distances."""
        return solve.uncontrolled(self)

    def simulate(self, ts: Any) -> Path:
        """The path when nobody distances."""
        return solve.path(self, as_times(ts), solve.NEVER)

    def phases(self, rule: str = "plateau") -> solve.Phases:
        """When distancing starts and ends, what it leaves, and what a susceptible could gain by deviating."""
        return solve.phases(self, _known(rule))

    def equilibrium(self, ts: Any, rule: str = "plateau") -> Path:
        """The path under `rule`, with distancing as `path["x"]` and its complement as `path["exposure"]`."""
        return solve.path(self, as_times(ts), _known(rule))


def _known(rule: str) -> solve.Rule:
    if rule not in _RULES:
        raise ValueError(f"ThresholdDistancing: {unknown_name('rule', rule, _RULES)}")
    return _RULES[rule]
