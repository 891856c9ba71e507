"""Consumers who all suffer the same harm H, for whom everything has a closed form.

With u = 1 - θq and k = R0 (1 - cost / (θH)), n Cournot firms sell where k u² - (1 - 1/n) u - 1/n = 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from epijax.models._vaccine_market.disease import Disease


class Buyers(NamedTuple):
    """Who is served: their share, the harm of the last of them, and E[H; served]."""

    coverage: Array
    threshold: Array
    total_harm: Array
    found: Array


class Alike(NamedTuple):
    """In each method `power` is 1/n for n firms, and `cost` is per course."""

    disease: Disease
    harm: Array

    @property
    def mean_harm(self) -> Array:
        return self.harm

    def keenest(self, coverage: Array) -> Buyers:
        return Buyers(coverage, self.harm + 0 * coverage, self.harm * coverage, jnp.asarray(True))

    def sales(self, cost: Array, power: Array) -> Buyers:
        (r0, efficacy), most = self.disease, self.disease.useful_coverage
        benefit = efficacy * self.harm
        saturated = cost < self._marginal_revenue(most, power)
        interior = (r0 > 1) & ~saturated & (cost < benefit * self.disease.risk(jnp.zeros(())))
        k = jnp.where(interior, r0 * (1 - cost / jnp.where(interior, benefit, 1.0)), 1.0)
        unprotected = (1 - power + jnp.sqrt((1 - power) ** 2 + 4 * k * power)) / (2 * k)
        coverage = (1 - unprotected) / jnp.where(interior, efficacy, 1.0)
        coverage += lax.stop_gradient(jnp.clip(coverage, 0, most) - coverage)  # mends rounding alone
        return self.keenest(jnp.where(saturated, most, coverage))

    def first_best(self, cost: Array) -> Buyers:
        worthwhile = cost < self.disease.efficacy * self.harm
        return self.keenest(jnp.where(worthwhile, self.disease.useful_coverage, 0.0))

    def subsidy_for(self, target: Buyers, cost: Array, power: Array) -> tuple[Array, Array]:
        """The least subsidy, perhaps negative, at which the firms serve `target`, and whether one exists."""
        return cost - self._marginal_revenue(target.coverage, power), jnp.asarray(True)

    def patients(self, cost: Array) -> Buyers:
        """The share of the infected to whom a monopolist sells a drug."""
        return self.keenest(jnp.where(cost <= self.disease.efficacy * self.harm, 1.0, 0.0))

    def _marginal_revenue(self, coverage: Array, power: Array) -> Array:
        disease = self.disease
        return (
            disease.efficacy
            * self.harm
            * (disease.risk(coverage) - power * coverage * disease.relief(coverage))
        )
