"""What a solve shows at the times asked for, in either kind of time, and the `Path` that is made of it."""

from collections import OrderedDict
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from epijax._core.result import KEPT, Result
from epijax._core.tracing import is_traced
from epijax._engine.horizon import Moment
from epijax._engine.path import Appraisal, Path
from epijax._engine.system import Flows

Module = TypeVar("Module", bound=eqx.Module)


class Report(Result):
    """Series are after each date's pulses. The `moments` are before them, to be handed to another solve."""

    ts: Array = eqx.field(metadata=KEPT)
    states: OrderedDict[str, Array]
    actions: OrderedDict[str, Array]
    triggers: OrderedDict[str, Array]
    prices: OrderedDict[str, Array]
    flows: Flows
    values: Array | None
    moments: list[Moment]

    def path(self, cost: Array, appraisal: Appraisal) -> Path:
        """The cost bypasses the report, so that its gradient need not pass through it."""
        return assembled(
            Path,
            ts=self.ts,
            cost=cost * jnp.where(self.ok, 1.0, jnp.nan) if is_traced(self._code) else cost,
            _states=self.states,
            _actions=self.actions,
            _triggers=self.triggers,
            _prices=self.prices,
            _flows=self.flows,
            _appraisal=appraisal,
            _code=self._code,
        )


def assembled(kind: type[Module], **fields: object) -> Module:
    """`kind(**fields)`, as JAX rebuilds a pytree. Equinox's checks would take a tenth of a small solve."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module
