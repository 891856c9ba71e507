"""`Fit`: estimates, and everything that follows from them."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax._core.arguments import whole_number
from epijax._core.names import UnknownName, unknown_name
from epijax._core.result import KEPT, Result
from epijax._core.tracing import is_traced
from epijax._tools.fitting.bootstrap import refit_simulated
from epijax._tools.fitting.forecast import as_frames, bands, draw_parameters, extended, plot_frames
from epijax._tools.fitting.intervals import Profile, critical_value
from epijax._tools.fitting.observer import Observer, Prediction, like_data
from epijax._tools.fitting.search import Maximum
from epijax._tools.fitting.uncertainty import Standing
from epijax._tools.free import FreeParameters, is_of_model

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_REMARKS = {Standing.FIXED: "fixed", Standing.ON_BOUND: "on a bound", Standing.UNDETERMINED: "undetermined"}


@dataclasses.dataclass(frozen=True, eq=False)
class Indexes:
    """The pandas index of each series, if it had one, in a form that a pytree can carry."""

    by_name: dict[str, Any]
    label: str  # for a series that is not in a dict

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
    _indexes: Indexes = eqx.field(static=True)
    _space: FreeParameters = eqx.field(metadata=KEPT)
    _max_steps: Any = eqx.field(metadata=KEPT)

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

    def intervals(self, level: float = 0.95, method: str = "hessian") -> dict[str, np.ndarray]:
        """A confidence interval for each parameter, with `(low, high)` along the last axis.

        `"hessian"` is symmetric, cut at the bounds, and NaN where the standard error is. `"profile"`
        follows the likelihood itself and takes some refits; an end that the data do not set is the bound.
        """
        if method == "profile":
            self._require_single("a profile")
            ends = np.transpose([self._profile(k).interval(level) for k in range(self._space.low.size)])
        elif method == "hessian":
            errors = np.sqrt(np.diagonal(np.asarray(self.covariance), axis1=-2, axis2=-1))
            reach = errors * critical_value(level, self._maximum.freedom)[..., None]
            x, low, high = jax.device_get((self._maximum.x, self._space.low, self._space.high))
            ends = np.clip([x - reach, x + reach], low, high)
        else:
            raise ValueError(unknown_name("method", method, ("hessian", "profile")))
        return {name: np.moveaxis(pair, 0, -1) for name, pair in self._by_name(ends).items()}

    def profile(self, name: str, values: Any) -> np.ndarray:
        """The highest log-likelihood with `name` held at each of `values`; NaN where that fit fails.

        An element of an array is named as the table shows it: `"lockdown.values[1]"`.
        """
        self._require_single("a profile")
        if name not in self._space.labels():
            raise UnknownName(unknown_name("free parameter", name, self._space.labels()))
        profile, values = self._profile(self._space.labels().index(name)), np.asarray(values, dtype=float)
        heights = np.empty(values.shape)
        for k in np.argsort(abs(values - profile.estimate), axis=None):
            heights.flat[k] = profile(values.flat[k])
        return heights

    def forecast(self, until: Any = None, *, level: float = 0.95, draws: int = 1000, seed: int = 0) -> Any:
        """A table by date of `data`, `prediction`, and the `low` and `high` of a band; or a dict of tables.

        The band is for new data: it holds the uncertainty of the estimates and the noise. `until` is the
        last date, if the fit had an `Observer`. Otherwise it is a longer `predict`, whose results begin
        with the same dates. Without it the table ends with the data.
        """
        return like_data(self._frames(until, level, draws, seed))

    def plot(self, until: Any = None, *, level: float = 0.95, draws: int = 1000, seed: int = 0) -> "Figure":
        """Draw `forecast`, with a panel for each series."""
        frames = self._frames(until, level, draws, seed)
        return plot_frames({name or self._indexes.label: frame for name, frame in frames.items()}, level)

    def draws(self, count: int, seed: int = 0) -> dict[str, np.ndarray]:
        """The model's free parameters, drawn from the estimates' approximate distribution, for a sweep."""
        self._require_single("draws")
        vectors, _ = draw_parameters(self._maximum, self._space, whole_number("count", count), seed)
        return {name: rows for name, rows in self._by_name(vectors).items() if is_of_model(name)}

    def bootstrap(self, count: int, seed: int = 0) -> Self:
        """A batch of `count` refits, each to data simulated from this fit."""
        self._require_single("bootstrap")
        count = whole_number("count", count)
        maxima = refit_simulated(self._maximum, self._space, self._max_steps, seed, count)
        space, steps = jax.tree.map(
            lambda x: np.broadcast_to(x, (count, *x.shape)), (self._space, self._max_steps)
        )
        return type(self)(maxima, self._indexes, space, steps, _code=maxima._code)

    def _by_name(self, vectors: Any) -> dict[str, Any]:
        return self._space.by_name(vectors)

    def _profile(self, position: int) -> Profile:
        return Profile(self._maximum, self._space, position, self._max_steps)

    def _frames(self, until: Any, level: float, draws: int, seed: int) -> dict[str, "pd.DataFrame"]:
        self._require_single("a forecast")
        problem, indexes = self._maximum.fitted, self._indexes.by_name
        predict = extended(problem, indexes, until)
        found = bands(self._maximum, self._space, predict, level, whole_number("draws", draws), seed)
        frames = [
            as_frames(name, found[name], np.asarray(problem.data[name]), indexes[name]) for name in indexes
        ]
        return {name: frame for some in frames for name, frame in some.items()}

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
