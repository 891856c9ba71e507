"""The chosen parameters, and the paper's measures of a policy."""

from typing import Any

import numpy as np

from epijax.distributions import Bilinear
from epijax.models import VaccineAllocation

SUPPLY, INDEX = 0.25, 10.0
OPTIMA = ("first_best", "second_best")
HEURISTICS = ("x", "y", "xy", "random")


def case(supply: float = SUPPLY, index: float = INDEX, rho: float = 0.0, **others: Any) -> VaccineAllocation:
    return VaccineAllocation(supply, death_cost=index, types=Bilinear(rho), **others)


def series(models: list[VaccineAllocation], policy: str, field: str = "welfare") -> np.ndarray:
    return np.array([getattr(model.outcome(policy), field) for model in models])


def relative_gain(models: list[VaccineAllocation], policy: str, against: str = "second_best") -> np.ndarray:
    """What `policy` gains over having no vaccine, as a share of what `against` gains."""
    nothing = series([model.replace(supply=0.0) for model in models], "random")
    return (series(models, policy) - nothing) / (series(models, against) - nothing)
