"""Distributions of costs, harms and types: small pytrees, differentiable in all their parameters."""

from epijax.distributions._base import Distribution
from epijax.distributions._bilinear import Bilinear
from epijax.distributions._families import Beta, Gamma, LogNormal, Uniform
from epijax.distributions._histogram import Histogram

__all__ = ["Beta", "Bilinear", "Distribution", "Gamma", "Histogram", "LogNormal", "Uniform"]
