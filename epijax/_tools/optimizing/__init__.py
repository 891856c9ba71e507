"""Policy optimisation."""

from epijax._tools.optimizing.optimize import optimize
from epijax._tools.optimizing.optimum import Optimum

__all__ = ["Optimum", "optimize"]
