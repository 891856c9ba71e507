"""Differentiable economic epidemiology: declare the disease and the costs, and get the rest."""

from epijax import _config  # noqa: F401  # first, so that float64 is on before any array exists

# isort: split
from epijax import datasets, distributions, models, noise
from epijax._core.model import Model
from epijax._core.ranges import parameter
from epijax._core.status import SolveError, Status
from epijax._engine.action import Action
from epijax._engine.compartment_model import CompartmentModel
from epijax._engine.path import Path
from epijax._engine.power_cost import *  # noqa: F403
from epijax._engine.schedule import Schedule, value_at
from epijax._engine.steady_state import SteadyState
from epijax._tools.fitting import *  # noqa: F403
from epijax._tools.optimizing import *  # noqa: F403
from epijax._tools.reading import *  # noqa: F403
from epijax._tools.sensitivity import sensitivity
from epijax._tools.sweeping import *  # noqa: F403

__all__ = [
    "Action",
    "CompartmentModel",
    "Model",
    "Path",
    "Schedule",
    "SolveError",
    "Status",
    "SteadyState",
    "datasets",
    "distributions",
    "models",
    "noise",
    "parameter",
    "sensitivity",
    "value_at",
]
