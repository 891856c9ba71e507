"""`fit`: maximum likelihood for any prediction of any model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epijax._core.arguments import whole_number
from epijax._core.model import Model
from epijax._core.status import SolveError, Status
from epijax._core.tracing import is_traced
from epijax._tools.fitting.likelihood import Problem, index_of
from epijax._tools.fitting.observer import by_series
from epijax._tools.fitting.prediction import raise_own_failure
from epijax._tools.fitting.result import Fit, Indexes
from epijax._tools.fitting.search import Effort, maximise
from epijax._tools.fitting.warning import warn
from epijax._tools.free import FreeParameters

_ADVICE = {
    Status.NOT_FINITE: "the likelihood or its gradient is not finite at the model's own values; "
    "start from other values, or give starts=",
    Status.NO_SOLUTION: "the best prediction is zero where the data are not, which this noise cannot "
    "explain; start the model earlier or with more infection, set those data to NaN, or use Gaussian noise",
    Status.NOT_CONVERGED: "the search did not converge; start nearer the answer, narrow the bounds, "
    "free fewer parameters, or raise starts= or max_steps=",
}


def fit(
    predict: Any,
    model: Model,
    data: Any,
    free: Mapping[str, Any],
    noise: Any = None,
    *,
    starts: int = 1,
    max_steps: int = 500,
) -> Fit:
    """The values of the `free` parameters under which `data` are most likely, with their uncertainty.

    It works under `jit`, `vmap` and `grad`, and compiles once for each `predict`. A `FitWarning` names the
    parameters that end on a bound or that the data cannot determine; their standard errors are NaN.

    Args:
        predict: a function from a model to an array like `data` or a dict of them; or an `Observer`.
        model: gives the other parameters, and the values from which the search starts.
        data: an array or a pandas Series, or a dict of them. NaN is missing.
        free: `{"beta": (low, high)}`, with `None` for no bound. Dotted names reach inside the model, the
            noise (`"noise.dispersion"`) and the observer (`"observer.rate"`). With a dict of either, the
            series comes second: `"noise.deaths.dispersion"`.
        noise: one of `ej.noise`, or a dict with one for each series. The default is least squares.
        starts: how many searches to run. Those after the first start from points spread over the bounds.
        max_steps: the most solves of the model in one search.

    >>> import epijax as ej
    >>> class Line(ej.Model):
    ...     slope: float = 1.0
    >>> fit = ej.fit(lambda m: m.slope * np.arange(4.0), Line(), [0.1, 1.9, 4.1, 5.9], {"slope": (0, 9)})
    >>> print(f"{fit.estimates['slope']:.3f} ± {fit.standard_errors['slope']:.3f}")
    1.986 ± 0.030
    """
    limits = [np.asarray(whole_number(*pair)) for pair in (("starts", starts), ("max_steps", max_steps))]
    problem = Problem.of(predict, model, data, noise, unknowns=free if isinstance(free, Mapping) else ())
    space = FreeParameters.of(free, model, **problem.parts())
    try:
        maximum = maximise(problem, space, Effort(limits[0], limits[1], probes_apart=is_traced(problem)))
    except SolveError as error:
        if error.status == Status.NOT_FINITE and not is_traced(problem):
            start = problem.at(space.by_name(space.start))
            raise_own_failure(start.predict, start.model)
        raise SolveError(f"fit failed: {_ADVICE.get(error.status, error.status)}", error.status) from None
    indexes = Indexes(
        {name: index_of(values) for name, values in by_series(data).items()},
        str(getattr(data, "name", None) or "value"),
    )
    result = Fit(maximum, indexes, space, limits[1], _code=maximum._code)
    if not is_traced(maximum.standing):
        for message in result.warnings:
            warn(message)
    return result
