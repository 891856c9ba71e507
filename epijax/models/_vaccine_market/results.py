"""What the market's calls return. Flows are per unit of time, in a population of one."""

from typing import Any

import numpy as np
from jax import Array

from epijax._core.result import Result
from epijax._core.tracing import is_traced


class CoverageOutcome(Result):
    """The steady state in which a share `coverage` of newborns, those with most to lose, are vaccinated."""

    coverage: Array
    prevalence: Array
    risk: Array
    private_benefit: Array
    social_benefit: Array
    marginal_externality: Array
    welfare: Array


class MarketOutcome(CoverageOutcome):
    """The steady state that the market reaches."""

    price: Array
    profit: Array
    deadweight_loss: Array
    subsidy_outlay: Array
    _case: Array

    @property
    def case(self) -> Any:
        """The paper's case, `"a"` to `"e"`; an array of them for a batch, with `""` where a solve failed."""
        letters = np.where(self.ok, np.array(list("abcde"))[np.asarray(self._case)], "")
        return letters if letters.ndim else str(letters)

    def _rows(self) -> list[tuple[Any, ...]]:
        is_single = not is_traced(self) and not np.ndim(self._case)
        return ([("case", self.case)] if is_single else []) + super()._rows()


class Procurement(Result):
    """Two ways for a government to reach the first-best `coverage`, and what it pays for each."""

    coverage: Array
    subsidy: Array
    subsidy_outlay: Array
    bulk_price: Array
    bulk_outlay: Array
    production_cost: Array


class DrugOutcome(Result):
    """A monopolist's market for a drug, and how it differs from that monopolist's market for the vaccine."""

    price: Array
    quantity: Array
    prevalence: Array
    profit: Array
    welfare: Array
    profit_advantage: Array
    welfare_advantage: Array


class PooledEstimate(Result):
    """The first dose's externality in separate groups, and its estimate from their pooled prevalence."""

    prevalence: Array
    naive_r0: Array
    naive_externality: Array
    mean_externality: Array
    bias: Array
