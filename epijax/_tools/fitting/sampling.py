"""`sample`: the posterior of any parameters, by numpyro's No-U-Turn sampler."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax._core.arguments import whole_number
from epijax._core.extras import import_extra
from epijax._core.model import Model
from epijax._tools.fitting.chains import CHUNK, Posterior, run_chain, whitened
from epijax._tools.fitting.likelihood import Problem
from epijax._tools.fitting.warning import warn
from epijax._tools.free import numeric_parameter
from epijax._tools.progress import progress_bar

_HIGHEST_R_HAT = 1.05


def sample(
    predict: Any,
    model: Model,
    data: Any,
    priors: Mapping[str, Any],
    noise: Any = None,
    seed: int = 0,
    *,
    draws: int = 500,
    warmup: int = 300,
    chains: int = 4,
    target_accept: float = 0.9,
    progress: bool | None = None,
) -> Any:
    """Draws from the posterior, as ArviZ data. It needs the `bayes` extra.

    `predict`, `model`, `data` and `noise` are as for `fit`. The chains start around the mode that a
    search from the model's own values finds. Where the model is invalid or cannot be solved the posterior
    is zero. Divergences and chains that disagree are reported in a `FitWarning`.

    Args:
        priors: a numpyro distribution for each unknown, named as in `fit`'s `free`. A distribution of one
            number applies to each element of an array.
        draws: how many each chain keeps, after `warmup` steps of tuning.
        target_accept: raise it towards 1 for shorter steps and fewer divergences.
        progress: whether to show a bar. By default, in a terminal or a notebook.
    """
    numpyro, arviz = import_extra("numpyro", "bayes"), import_extra("arviz", "bayes")
    for name, value in (("draws", draws), ("warmup", warmup), ("chains", chains)):
        whole_number(name, value)
    if not isinstance(priors, Mapping) or not priors:
        raise ValueError(f"priors must map at least one name to a numpyro distribution, not {priors!r}")
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must be in (0, 1), not {target_accept}")
    problem = Problem.of(predict, model, data, noise, unknowns=priors)
    values = {name: numeric_parameter(name, model, **problem.parts()) for name in priors}
    shaped = {name: _shaped(name, prior, values[name].shape, numpyro) for name, prior in priors.items()}
    start = {name: _unconstrained(prior, values[name], numpyro) for name, prior in shaped.items()}
    target = whitened(Posterior(problem, shaped, start), target_accept, warmup)

    chunks, steps = [], -(-(warmup + draws) // CHUNK) * CHUNK
    with progress_bar(progress, "sample", total=chains * steps, unit=" steps") as bar:
        for chain in range(chains):
            for chunk in run_chain(target, seed, chain, steps):
                chunks.append(chunk)
                if bar is not None:
                    bar.update(CHUNK)

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts).reshape(chains, steps, *parts[0].shape[1:])[:, warmup : warmup + draws]

    groups = jax.tree.map(joined, *chunks)
    groups["posterior"] = {name: groups["posterior"][name] for name in priors}
    groups["observed_data"] = {name or "data": np.asarray(series) for name, series in problem.data.items()}
    _diagnose(groups["posterior"], groups["sample_stats"]["diverging"], numpyro)
    return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)


def _shaped(name: str, prior: Any, shape: tuple[int, ...], numpyro: Any) -> Any:
    if not isinstance(prior, numpyro.distributions.Distribution) or prior.is_discrete:
        raise ValueError(
            f"priors[{name!r}] must be a continuous distribution from numpyro.distributions, not {prior!r}"
        )
    if prior.shape() not in ((), shape):
        raise ValueError(
            f"the prior of {name} has shape {prior.shape()}, but the parameter has shape {shape}"
        )
    return prior if prior.shape() == shape else prior.expand(shape)


def _unconstrained(prior: Any, value: Array, numpyro: Any) -> Array:
    """`value` in the sampler's coordinates, or their origin if it is not inside the prior's support."""
    z = numpyro.distributions.biject_to(prior.support).inv(value)
    return jnp.where(jnp.isfinite(z) & jnp.all(prior.support(value)), z, 0.0)


def _diagnose(posterior: dict[str, np.ndarray], diverging: np.ndarray, numpyro: Any) -> None:
    if diverging.any():
        warn(
            f"{diverging.sum()} of {diverging.size} draws diverged, so the posterior may be biased. "
            "Raise target_accept, or give priors that keep to where the model is valid"
        )
    if diverging.shape[1] < 4:
        return
    r_hat = {name: np.max(numpyro.diagnostics.split_gelman_rubin(array)) for name, array in posterior.items()}
    if unmixed := [f"{name} ({value:.2f})" for name, value in r_hat.items() if not value < _HIGHEST_R_HAT]:
        message = f"the chains disagree, by R-hat, on {', '.join(unmixed)}. Raise warmup and draws"
        warn(message)
