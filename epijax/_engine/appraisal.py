"""Values, regret and subsidies along a solved path."""

from typing import Any

from jax import Array

from epijax._engine.path import Appraisal


class GivenAppraisal(Appraisal):
    model: Any
    ts: Array
    given: dict[str, Any]
    tolerance: float
