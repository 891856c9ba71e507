"""Simulating from a fit: parameters from their estimated distribution, then data from the noise."""

import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array, lax

from epijax._core.figures import COLOURS, new_figure
from epijax._tools.fitting.intervals import check_level
from epijax._tools.fitting.likelihood import Problem, lacks_scale
from epijax._tools.fitting.observer import Prediction
from epijax._tools.fitting.prediction import Series, as_pytree, predictions, raise_own_failure
from epijax._tools.fitting.search import Maximum, knee_of
from epijax._tools.fitting.uncertainty import Standing
from epijax._tools.fitting.warning import warn
from epijax._tools.free import FreeParameters

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FURTHEST = 20_000
_NOISE_DRAWS = 8  # for each solve, since they are cheap and smooth the band


def draw_parameters(
    maximum: Maximum, space: FreeParameters, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Parameter vectors, and with each the factor by which an estimated scale may be off.

    They are normal, or Student's, in the search's coordinates: in effect the logarithm, for a positive one.
    """
    if np.any(maximum.standing == Standing.UNDETERMINED):
        message = (
            "some parameters are undetermined, so the spread of the draws does not measure the uncertainty"
        )
        warn(message)
    x, knee, freedom = np.asarray(maximum.x), np.asarray(knee_of(space)), float(maximum.freedom)
    random, unit = np.random.default_rng(seed), np.hypot(x, knee)
    covariance = np.asarray(maximum.covariance) / np.outer(unit, unit)
    moves = random.multivariate_normal(
        np.zeros_like(x), covariance, count, method="eigh", check_valid="ignore"
    )
    inflation = np.ones(count)
    if 0 < freedom < math.inf:
        squares = random.chisquare(freedom, count)
        moves *= np.sqrt(freedom / squares)[:, None]
        inflation = np.sqrt(int(maximum.fitted.count()) / squares)
    moved = knee * np.sinh(np.arcsinh(x / knee) + np.clip(moves, -30, 30))
    return np.clip(moved, np.asarray(space.low), np.asarray(space.high)), inflation


def bands(
    maximum: Maximum, space: FreeParameters, predict: Any, level: float, count: int, seed: int
) -> dict[str, np.ndarray]:
    """The prediction of each series, and the low and high ends of its band, along a first axis."""
    check_level(level)
    vectors, inflation = draw_parameters(maximum, space, count, seed)
    vectors[0] = maximum.x
    fitted = maximum.fitted
    problem = Problem(predict, fitted.model, fitted.noise, fitted.data)
    means, data = jax.device_get(_simulate(problem, space, maximum.noise, vectors, inflation, seed))
    solved = np.all([np.isfinite(values).reshape(count, -1).all(axis=1) for values in means.values()], axis=0)
    if not solved[0]:
        raise_own_failure(predict, fitted.model)
        raise ValueError("the fitted model's prediction is not finite")
    if not solved.all():
        warn(f"the model could not be solved for {np.sum(~solved)} of {count} draws, which are left out")
    tails = [(1 - level) / 2, (1 + level) / 2]
    return {
        name: np.stack([means[name][0], *np.quantile(data[name][:, solved], tails, axis=(0, 1))])
        for name in data
    }


@jax.jit
def _simulate(
    problem: Problem, space: FreeParameters, completed: Any, vectors: Array, inflation: Array, seed: Array
) -> tuple[Series, Series]:
    def solve(x: Array) -> Series:
        drawn = problem.at(space.by_name(x))
        return predictions(drawn.predict, drawn.model, problem.data)

    def observe(x: Array, factor: Array, means: Series, key: Array) -> Series:
        drawn = problem.at(space.by_name(x))
        noises = {
            name: noise.replace(scale=noise.scale * factor)
            if lacks_scale(drawn.noise_of(name))
            else drawn.noise_of(name)
            for name, noise in completed.items()
        }
        return sample_series(key, noises, means)

    means = lax.map(solve, vectors)
    keys = jax.random.split(jax.random.key(seed), (_NOISE_DRAWS, len(vectors)))
    return means, lax.map(lambda own: jax.vmap(observe)(vectors, inflation, means, own), keys)


def sample_series(key: Array, noises: Any, means: Series) -> Series:
    keys = jax.random.split(key, len(means))
    return {
        name: noises[name].sample(own, mean) for own, (name, mean) in zip(keys, means.items(), strict=True)
    }


def extended(problem: Problem, indexes: dict[str, Any], until: Any) -> Any:
    """The problem's `predict`, reaching as far as `until`."""
    predict = problem.predict
    if until is None or callable(until):
        return predict if until is None else as_pytree(until, problem.model, problem.data)
    if not isinstance(predict, Prediction) or any(index is None for index in indexes.values()):
        raise ValueError(
            "a forecast to a date needs a fit with an ej.Observer and dated data; "
            "otherwise pass a predict function that runs further"
        )
    observer, longer = predict.observer, {}
    last = float(observer.days(until))
    for name, index in indexes.items():
        days = observer.days(index)
        if not days[0] <= last < days[-1] + _FURTHEST:
            raise ValueError(f"until must be after the first date and within {_FURTHEST} days of the last")
        enough = _continued(
            index, len(index) + int(max(last - days[-1], 0) / np.diff(days).min(initial=1)) + 1
        )
        longer[name] = enough[observer.days(enough) <= last]
    return observer.at(longer)


def _continued(index: "pd.Index", length: int) -> "pd.Index":
    """`index`, cut short or carried on at its last spacing."""
    import pandas as pd

    extra = length - len(index)
    if extra <= 0:
        return index[:length]
    if len(index) < 2:
        raise ValueError("a forecast takes its spacing from the data, and so needs at least two dates")
    step = index[-1] - index[-2]
    if isinstance(index, pd.DatetimeIndex):
        step = index.freq or (pd.offsets.MonthEnd() if index.is_month_end.all() else step)
        return index.append(pd.date_range(index[-1], periods=extra + 1, freq=step, name=index.name)[1:])
    return index.append(pd.Index(index[-1] + step * np.arange(1, extra + 1), name=index.name))


def as_frames(name: str, band: np.ndarray, observed: np.ndarray, index: Any) -> dict[str, "pd.DataFrame"]:
    """A table for the series, or one for each of its columns if it has several."""
    import pandas as pd

    band, observed = (band[:, None], observed[None]) if band.ndim == 1 else (band, observed)
    index = _continued(
        pd.RangeIndex(len(observed), name="observation") if index is None else index, band.shape[1]
    )
    frames = {}
    for column in np.ndindex(band.shape[2:]):
        data = pd.Series(observed[:, *column]).reindex(range(len(index))).to_numpy()
        columns = dict(zip(("prediction", "low", "high"), band[:, :, *column], strict=True))
        frames[f"{name}{list(column)}" if column else name] = pd.DataFrame({"data": data} | columns, index)
    return frames


def plot_frames(frames: dict[str, "pd.DataFrame"], level: float) -> "Figure":
    import matplotlib.dates

    figure, panels = new_figure(len(frames), figsize=(7.5, 0.8 + 2.8 * len(frames)))
    for axes, (name, frame) in zip(panels, frames.items(), strict=True):
        times, band = frame.index, f"{100 * level:g}% band for the data"
        axes.plot(times, frame.data, ".", color="black", markersize=5, label="data", zorder=3)
        axes.plot(times, frame.prediction, color=COLOURS[0], label="fit")
        axes.fill_between(times, frame.low, frame.high, color=COLOURS[0], alpha=0.2, linewidth=0, label=band)
        axes.set_ylabel(name, parse_math=False)
        axes.set_xlabel(times.name or "time", parse_math=False)
        if times.dtype.kind == "M":
            axes.xaxis.set_major_formatter(
                matplotlib.dates.ConciseDateFormatter(axes.xaxis.get_major_locator())
            )
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure
