"""`Fit`: estimates, and everything that follows from them."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax._core.result import Result, kept
from epijax._core.tracing import is_traced
from epijax._tools.fitting.likelihood import FitWarning as FitWarning
from epijax._tools.fitting.observer import Observer, Prediction, like_data
from epijax._tools.fitting.search import Maximum
from epijax._tools.fitting.uncertainty import Standing
from epijax._tools.free import FreeParameters

_REMARKS = {Standing.FIXED: "fixed", Standing.ON_BOUND: "on a bound", Standing.UNDETERMINED: "undetermined"}


@dataclasses.dataclass(frozen=True, eq=False)
class Indexes:
    """The pandas index of each series, if it had one, in a form that a pytree can carry."""

    by_name: dict[str, Any]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Indexes) or list(self.by_name) != list(other.by_name):
            return False
        pairs = zip(self.by_name.values(), other.by_name.values(), strict=True)
        return all(one is two or (one is not None and one.equals(two)) for one, two in pairs)

    def __hash__(self) -> int:
        return hash(tuple(self.by_name))


class Fit(Result):
    """The result of `fit`. It prints as a table of estimates and standard errors."""

    _maximum: Maximum
    _space: FreeParameters = kept()
    _max_steps: Any = kept()
    _indexes: Indexes = eqx.field(static=True)

    @property
    def model(self) -> Any:
        """The model with the estimates in place."""
        return self._maximum.fitted.model

    @property
    def noise(self) -> Any:
        """The noise with its estimates in place; for a dict of series, a dict."""
        return self._like_data(self._maximum.noise)

    @property
    def observer(self) -> Observer | None:
        """The `Observer`, if one was given, with its estimates in place."""
        predict = self._maximum.fitted.predict
        return predict.observer if isinstance(predict, Prediction) else None

    @property
    def estimates(self) -> dict[str, Array]:
        return {name: self._maximum.estimates[name] for name in self._space.names}

    @property
    def standard_errors(self) -> dict[str, Array]:
        """From the Hessian. NaN for a parameter that is on a bound or that the data do not determine."""
        return {name: self._maximum.errors[name] for name in self._space.names}

    @property
    def covariance(self) -> Array:
        """Of all free numbers, in the order of `free`. NaN wherever a standard error is."""
        known = self._maximum.standing == Standing.ESTIMATED
        return jnp.where(known[..., :, None] & known[..., None, :], self._maximum.covariance, jnp.nan)

    @property
    def log_likelihood(self) -> Array:
        return self._maximum.log_likelihood

    @property
    def aic(self) -> Array:
        """Akaike's criterion, which counts every estimated number. Lower is better."""
        return self._maximum.aic

    @property
    def predictions(self) -> Any:
        """What the fitted model predicts for each datum, missing ones included."""
        return self._like_data(self._maximum.means)

    @property
    def warnings(self) -> list[str]:
        """What should not be trusted in this fit, as `fit` reported it."""
        self._require_single("warnings")
        standing, messages = np.asarray(self._maximum.standing), []
        if not standing.any():
            return []
        labels = np.array(self._space.labels())
        if names := ", ".join(labels[standing == Standing.ON_BOUND]):
            messages.append(
                f"on a bound, and so without a standard error: {names}. The other standard errors take that "
                "as known. Widen the bounds, or use profile intervals"
            )
        if names := ", ".join(labels[standing == Standing.UNDETERMINED]):
            messages.append(
                f"the data cannot separate or identify these, which get no standard error: {names}. "
                "Fix one, add data that tell them apart, or try more starts"
            )
        return messages

    def _like_data(self, series: dict[str, Any]) -> Any:
        return like_data({name: series[name] for name in self._indexes.by_name})

    def _require_single(self, method: str) -> None:
        if is_traced(self._code) or np.ndim(self._code):
            raise ValueError(
                f"{method} needs one finished fit, outside jit; pick one of a batch with "
                "jax.tree.map(lambda x: x[0], fits)"
            )

    def _rows(self) -> list[tuple[Any, ...]]:
        if is_traced(self) or np.ndim(self._code):
            return [*self.estimates.items(), ("log-likelihood", self.log_likelihood)]
        standing = np.asarray(self._maximum.standing)
        errors = [
            _REMARKS.get(s, e) for s, e in zip(standing, np.sqrt(np.diag(self.covariance)), strict=True)
        ]
        rows = list(zip(self._space.labels(), np.asarray(self._maximum.x), errors, strict=True))
        totals = [("log-likelihood", self.log_likelihood, ""), ("AIC", self.aic, "")]
        return [("", "estimate", "standard error"), *rows, *totals]
