"""From who buys to prices, profit and welfare, whether consumers are alike or not."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from epijax._core.model import Model
from epijax._core.ranges import Parameter, parameter
from epijax._core.solver import solver
from epijax._core.status import Status, first_failure
from epijax.distributions import Distribution
from epijax.models._vaccine_market.alike import Alike, Buyers
from epijax.models._vaccine_market.disease import Disease
from epijax.models._vaccine_market.results import (
    CoverageOutcome,
    DrugOutcome,
    MarketOutcome,
    PooledEstimate,
    Procurement,
)
from epijax.models._vaccine_market.varied import Varied

if TYPE_CHECKING:
    from epijax.models._vaccine_market.model import VaccineMarket


class Subgroups(Model):
    """Groups that never meet, and differ only in R0 and size."""

    r0: Parameter = parameter(at_least=0)
    sizes: Parameter = parameter(at_least=0)

    def requirements(self) -> Iterator[tuple[Any, str]]:
        is_list = jnp.ndim(self.r0) == 1 and jnp.shape(self.r0) == jnp.shape(self.sizes)
        yield is_list, "r0 and sizes must be lists of one length"
        yield jnp.sum(self.sizes) > 0, "sizes must not all be zero"


@solver
def at_coverage(market: "VaccineMarket", coverage: Array) -> CoverageOutcome:
    in_range = jnp.all((coverage >= 0) & (coverage <= 1))
    fields = _consequences(market, _consumers(market).keenest(coverage))
    return CoverageOutcome(**fields, _code=first_failure((in_range, Status.INVALID_PARAMETERS)))


@solver
def demand(market: "VaccineMarket", price: Array) -> Array:
    def at(each: Array) -> Array:
        buyers = _consumers(market).sales(each, jnp.zeros(()))
        return buyers.coverage * jnp.where(buyers.found & ~jnp.isnan(each), 1.0, jnp.nan)

    return jnp.vectorize(at)(price)


@solver
def first_best(market: "VaccineMarket") -> CoverageOutcome:
    buyers = _consumers(market).first_best(market.cost)
    return CoverageOutcome(**_consequences(market, buyers), _code=_found(buyers.found))


@solver
def steady_state(market: "VaccineMarket") -> MarketOutcome:
    consumers, net_cost, power = _consumers(market), market.cost - market.subsidy, 1 / market.firms
    # Cases (c) to (e) are defined by what competitors would sell, and what firms with market power would.
    powers = jnp.stack([power, jnp.zeros_like(power), jnp.where(power > 0, power, 1.0)])
    sales = jax.vmap(lambda each: consumers.sales(net_cost, each))(powers)
    buyers = Buyers(*(field[0] for field in sales))
    case = (market.r0 > 1).astype(int) + (sales.coverage[1] > 0) + jnp.sum(sales.coverage[1:] >= 1)

    fields, best = _consequences(market, buyers), consumers.first_best(market.cost)
    price = jnp.where((power > 0) & (buyers.coverage > 0), fields["private_benefit"], net_cost)
    courses = market.mortality * buyers.coverage
    return MarketOutcome(
        **fields,
        price=price,
        profit=(price - net_cost) * courses,
        deadweight_loss=_consequences(market, best)["welfare"] - fields["welfare"],
        subsidy_outlay=market.subsidy * courses,
        _case=case,
        _code=_found(buyers.found & best.found),
    )


@solver
def procurement(market: "VaccineMarket") -> Procurement:
    consumers, power = _consumers(market), 1 / market.firms
    best = consumers.first_best(market.cost)
    subsidy, exists = consumers.subsidy_for(best, market.cost, power)
    wanted = best.coverage > 0
    subsidy = jnp.where(wanted & (subsidy >= 0), subsidy, 0.0)

    unaided = consumers.sales(market.cost, power)
    margin = jnp.where(power > 0, _consequences(market, unaided)["private_benefit"] - market.cost, 0.0)
    earnings = jnp.where(unaided.coverage > 0, margin, 0.0) * unaided.coverage
    bulk_price = market.cost + earnings / jnp.where(wanted, best.coverage, 1.0)
    courses, finite = market.mortality * best.coverage, jnp.isfinite(subsidy)
    return Procurement(
        coverage=best.coverage,
        subsidy=subsidy,
        subsidy_outlay=jnp.where(finite, jnp.where(finite, subsidy, 0.0) * courses, jnp.inf),
        bulk_price=bulk_price,
        bulk_outlay=bulk_price * courses,
        production_cost=market.cost * courses,
        _code=_found(best.found & unaided.found & (exists | ~wanted)),
    )


@solver
def drug(vaccine: "VaccineMarket", medicine: "VaccineMarket") -> DrugOutcome:
    """`medicine` is the same market with the drug's cost in place of the vaccine's."""
    consumers = _consumers(medicine)
    patients, untreated = consumers.patients(medicine.cost), _consequences(medicine, _nobody(consumers))
    infections = medicine.mortality * untreated["risk"]
    price, quantity = medicine.efficacy * patients.threshold, infections * patients.coverage
    profit = (price - medicine.cost) * quantity
    welfare = (
        untreated["welfare"] + infections * medicine.efficacy * patients.total_harm - medicine.cost * quantity
    )

    buyers = consumers.sales(vaccine.cost, jnp.ones(()))
    rival = _consequences(vaccine, buyers)
    return DrugOutcome(
        price=price,
        quantity=quantity,
        prevalence=untreated["prevalence"],
        profit=profit,
        welfare=welfare,
        profit_advantage=profit
        - (rival["private_benefit"] - vaccine.cost) * vaccine.mortality * buyers.coverage,
        welfare_advantage=welfare - rival["welfare"],
        _code=_found(patients.found & buyers.found),
    )


@solver
def pooled_estimate(market: "VaccineMarket", groups: Subgroups) -> PooledEstimate:
    def unvaccinated(r0: Array) -> dict[str, Array]:
        return _consequences(market, _nobody(_consumers(market)), Disease(r0, market.efficacy))

    each, shares = unvaccinated(groups.r0), groups.sizes / jnp.sum(groups.sizes)
    naive_r0 = 1 / (1 - shares @ each["risk"])
    naive, mean = unvaccinated(naive_r0)["marginal_externality"], shares @ each["marginal_externality"]
    return PooledEstimate(shares @ each["prevalence"], naive_r0, naive, mean, naive - mean)


def _consumers(market: "VaccineMarket") -> Alike | Varied:
    kind = Varied if isinstance(market.harm, Distribution) else Alike
    return kind(Disease(market.r0, market.efficacy), market.harm)


def _nobody(consumers: Alike | Varied) -> Buyers:
    return Buyers(jnp.zeros(()), consumers.mean_harm, jnp.zeros(()), jnp.asarray(True))


def _found(found: Array) -> Array:
    return first_failure((found, Status.NO_SOLUTION))


def _consequences(market: "VaccineMarket", buyers: Buyers, disease: Disease | None = None) -> dict[str, Any]:
    """The fields of a `CoverageOutcome`."""
    consumers, coverage = _consumers(market), buyers.coverage
    disease = consumers.disease if disease is None else disease
    risk, leaving = disease.risk(coverage), market.recovery + market.mortality
    exposed_harm = consumers.mean_harm - market.efficacy * buyers.total_harm
    externality = jnp.where(disease.persists(coverage), disease.relief(coverage) * exposed_harm, 0.0)
    gain, bounded = market.efficacy * risk, jnp.isfinite(buyers.threshold)
    private = jnp.where(bounded | (gain == 0), gain * jnp.where(bounded, buyers.threshold, 0.0), jnp.inf)
    return {
        "coverage": coverage,
        "prevalence": market.mortality / leaving * risk * (1 - market.efficacy * coverage),
        "risk": risk,
        "private_benefit": private,
        "social_benefit": private + externality,
        "marginal_externality": externality,
        "welfare": leaving * consumers.mean_harm
        - market.mortality * (risk * exposed_harm + market.cost * coverage),
    }
