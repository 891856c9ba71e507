"""Perfect-foresight paths (equations 3 to 8, or 29 to 32 under a mandate).

A path of prevalence that people foresee gives their choices, and the choices give a path of prevalence. An
equilibrium is a fixed point of that map. From the horizon on, people expect the chosen steady state.
"""

from collections import OrderedDict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from epijax._core.model import Model, require_constants
from epijax._core.ranges import Parameter, parameter
from epijax._core.solver import solver
from epijax._core.status import Status, first_failure
from epijax._engine.path import KnownAppraisal, Path
from epijax._numerics.edges import clamp
from epijax._numerics.fixed_point import find_fixed_point, implicit_fixed_point
from epijax.models._voluntary_vaccination import foresight, steady
from epijax.models._voluntary_vaccination.cells import Cells, Settled, Thresholds, cut, steady_thresholds

if TYPE_CHECKING:
    from epijax.models._voluntary_vaccination.model import VoluntaryVaccination

MOST_STATES = 15


class Journey(Model):
    """Where a path starts and ends. Given a model `before`, it starts in its steady state `leaving`."""

    i0: Parameter = parameter(at_least=0, at_most=1)
    v0: Parameter = parameter(at_least=0, at_most=1)
    toward: Parameter = parameter()
    leaving: Parameter = parameter()
    tolerance: Parameter = parameter(above=0)
    before: Any = None

    def requirements(self) -> Iterator[tuple[Any, str]]:
        require_constants(self, but=("before",))
        yield self.i0 + self.v0 <= 1, "i0 + v0 must be at most 1"
        yield (self.toward % 1 == 0) & (self.leaving % 1 == 0), "toward and leaving must be whole numbers"


class _People(NamedTuple):
    """Shares of each cell. The rest are infected."""

    unvaccinated: Array
    vaccinated: Array


@solver
def equilibrium(
    model: "VoluntaryVaccination", journey: Journey, periods: int, horizon: int, resolution: int
) -> Path:
    final, code = _settle(model, journey.toward)
    ends, i0 = [], journey.i0
    if journey.before is not None:
        origin, origin_code = _settle(journey.before, journey.leaving)
        ends, i0, code = (
            [origin],
            origin.prevalence,
            first_failure((code == 0, code), (origin_code == 0, origin_code)),
        )
    final = final._replace(prevalence=jnp.where(i0 > 0, final.prevalence, 0.0))
    people = steady.population_of(model, pieces=resolution)

    def live(beliefs: Array) -> tuple[Cells, Thresholds, _People, dict[Any, Array]]:
        # The search may stray outside (0, 1], where no revision could scale a plan.
        beliefs = clamp(beliefs, jnp.finfo(beliefs.dtype).tiny ** 0.25, 1.0)
        cells, plans = cut(people, beliefs, final, [final, *ends], resolution)
        even = _People(
            *(jnp.full_like(cells.mass, share) for share in (1 - journey.i0 - journey.v0, journey.v0))
        )
        start = _settled_people(cells, ends[0]) if ends else even
        return cells, plans, start, _simulate(model, cells, plans, beliefs, start, None if ends else i0)

    outcome = lambda beliefs: live(beliefs)[-1]["I"]
    guess = final.prevalence + (i0 - final.prevalence) * (1 - model.mortality) ** jnp.arange(horizon)
    found = find_fixed_point(lambda beliefs: (outcome(beliefs), None), guess)
    cells, plans, start, series = live(implicit_fixed_point(outcome, found.value))

    values, regret = _appraise(final, cells, plans, start, series["I"])
    shown = {name: column[: periods + 1] for name, column in series.items()}
    running = lambda name: jnp.cumulative_sum(shown[name][:-1], include_initial=True)
    return Path(
        ts=jnp.arange(periods + 1.0),
        cost=running("cost")[-1],
        _states=OrderedDict((name, shown[name]) for name in "SIV"),
        _actions=OrderedDict((name, shown[name]) for name in ("uptake", "protection")),
        _flows=OrderedDict((edge, running(str(edge))) for edge in _EDGES),
        _appraisal=KnownAppraisal({name: value[: periods + 1] for name, value in values.items()}, regret),
        _code=first_failure(
            (code == 0, code),
            (_same_people(model, journey.before), Status.INVALID_PARAMETERS),
            (found.converged, Status.NOT_CONVERGED),
            (abs(series["I"][-2:] - final.prevalence).max() <= journey.tolerance, Status.NO_SOLUTION),
        ),
    )


_EDGES = (("S", "I"), ("S", "V"), ("V", "I"), (None, "S"), (None, "V"), ("S", None), ("I", None), ("V", None))


def _settle(model: "VoluntaryVaccination", index: Array) -> tuple[Settled, Array]:
    """The endemic steady state `index`, or the one free of disease if there is none."""
    roots, code = steady.endemic_prevalences(model, steady.population_of(model), MOST_STATES)
    count = jnp.maximum(roots.found, 1)
    prevalence = jnp.where(roots.found > 0, roots.points[index.astype(int) % count], 0.0)
    exists = (index >= -count) & (index < count)
    return Settled(model, prevalence), first_failure((code == 0, code), (exists, Status.NO_SOLUTION))


def shared_parts(model: "VoluntaryVaccination", before: "VoluntaryVaccination") -> tuple[Any, Any]:
    """The distributions that the two models must agree on, since they describe the same people."""
    unused = before.vaccine_cost is None
    ours, theirs = (
        (m.protection_cost, None if unused else m.vaccine_cost, m.joint_density) for m in (model, before)
    )
    return ours, theirs


def _same_people(model: "VoluntaryVaccination", before: Any) -> Array:
    if before is None:
        return jnp.asarray(True)
    return jnp.all(jnp.array(jax.tree.leaves(jax.tree.map(jnp.array_equal, *shared_parts(model, before)))))


def _settled_people(cells: Cells, state: Settled) -> _People:
    choices = cells.choices(steady_thresholds(state, cells.protection.cost))
    ill, ill_vaccinated = (
        state.prevalence * each for each in steady.exposures(state.model, state.prevalence)
    )
    mandated, yet_to_buy = steady.mandated_share(state.model), state.model.mortality * choices.buys
    risky = 1 - choices.buys - choices.protects
    return _People(
        (1 - mandated) * (1 - choices.buys - risky * ill) + yet_to_buy,
        (mandated + choices.buys) * (1 - (1 - choices.protects_vaccinated) * ill_vaccinated) - yet_to_buy,
    )


def _revised(model: "VoluntaryVaccination", plan: Thresholds, belief: Array, prevalence: Array) -> Thresholds:
    """`plan`, adjusted by rule of thumb where prevalence turns out other than foreseen.

    That changes nothing at the fixed point. Away from it, it keeps a small error in beliefs from compounding
    over the periods into a large one in prevalence.
    """
    plain, lessened, vaccine = (
        jnp.where(foreseen > 0, actual / jnp.where(foreseen > 0, foreseen, 1.0), 1.0)
        for actual, foreseen in zip(
            steady.benefits(model, prevalence), steady.benefits(model, belief), strict=True
        )
    )
    subsidies = (model.protection_subsidy,) * 2 + (model.vaccine_subsidy,) * 2
    changes = zip(plan, subsidies, (plain, lessened, vaccine, vaccine), strict=True)
    return Thresholds(*(limit + (limit - subsidy) * (ratio - 1) for limit, subsidy, ratio in changes))


def _simulate(
    model: "VoluntaryVaccination",
    cells: Cells,
    plans: Thresholds,
    beliefs: Array,
    start: _People,
    i0: Array | None,
) -> dict[str, Array]:
    """Each period's totals, as it begins, and its flows and cost."""
    mortality, mandated = model.mortality, steady.mandated_share(model)
    total = lambda shares: jnp.sum(cells.mass * shares)

    @jax.checkpoint
    def step(
        state: tuple[_People, Array], period: tuple[Thresholds, Array]
    ) -> tuple[tuple[_People, Array], dict[str, Array]]:
        (unvaccinated, vaccinated), prevalence = state
        choices = cells.choices(_revised(model, *period, prevalence))
        bought = unvaccinated * choices.buys
        covered = vaccinated + bought
        caught = model.beta * prevalence * unvaccinated * (1 - choices.buys - choices.protects)
        broke_through = model.beta_vaccinated * prevalence * covered * (1 - choices.protects_vaccinated)
        well = _People(unvaccinated - bought - caught, covered - broke_through)
        ill = prevalence + total(caught + broke_through)
        protecting = unvaccinated * choices.protects + covered * choices.protects_vaccinated
        spent = total(
            protecting * cells.protection.cost + (bought + mortality * mandated) * cells.vaccine.cost
        )
        uptake = mandated + choices.buys
        births = mortality * (1 - mandated), mortality * mandated
        deaths = (mortality * each for each in (total(well.unvaccinated), ill, total(well.vaccinated)))
        flows = total(caught), total(bought), total(broke_through), *births, *deaths
        record = {
            "S": total(unvaccinated),
            "I": prevalence,
            "V": total(vaccinated),
            "uptake": total(uptake),
            "protection": total((1 - mandated) * choices.protects + uptake * choices.protects_vaccinated),
            "cost": model.health_gain * prevalence + spent,
            **{str(edge): jnp.asarray(flow) for edge, flow in zip(_EDGES, flows, strict=True)},
        }
        later = _People(*((1 - mortality) * share + born for share, born in zip(well, births, strict=True)))
        return (later, (1 - mortality) * ill), record

    first = total(1 - start.unvaccinated - start.vaccinated) if i0 is None else i0
    return lax.scan(step, (start, first), (plans, beliefs))[1]


def _appraise(
    final: Settled, cells: Cells, plans: Thresholds, start: _People, prevalence: Array
) -> tuple[dict[str, Array], Array]:
    """Values and regret. Each cell's mean type follows the plans, and separately solves equations 3 and 4."""
    model, lifetime = final.model, final.model.health_gain / final.model.mortality
    protection = cells.protection.cost - model.protection_subsidy + jnp.zeros_like(cells.mass)
    vaccine = cells.vaccine.cost - model.vaccine_subsidy

    def best_of(staying: Array, vaccinated: Array) -> _People:
        return _People(
            jnp.maximum(staying, vaccinated - vaccine) if steady.is_voluntary(model) else staying, vaccinated
        )

    @jax.checkpoint
    def step(later: tuple[_People, _People], period: tuple[Thresholds, Array]) -> tuple[Any, _People]:
        (best, planned), choices = later, cells.choices(period[0])
        risks = model.beta * period[1], model.beta_vaccinated * period[1]
        best = best_of(
            *(
                foresight.one_period_earlier(model, *pair, protection)
                for pair in zip(best, risks, strict=True)
            )
        )

        def following(value: Array, risk: Array, present: Any, protects: Array) -> Array:
            kept = (1 - model.mortality) * value
            return (
                present * (model.health_gain + kept)
                - protects * protection
                - (present - protects) * risk * kept
            )

        vaccinated = following(planned.vaccinated, risks[1], 1.0, choices.protects_vaccinated)
        staying = following(planned.unvaccinated, risks[0], 1 - choices.buys, choices.protects)
        planned = _People(staying + choices.buys * (vaccinated - vaccine), vaccinated)
        return (best, planned), _People(*(lifetime - jnp.sum(cells.mass * value) for value in planned))

    last = best_of(*(foresight.steady_value(model, each, protection) for each in steady.benefits(*final)[:2]))
    (best, planned), losses = lax.scan(step, (last, last), (plans, prevalence), reverse=True)
    gains = sum(share * (ideal - actual) for share, ideal, actual in zip(start, best, planned, strict=True))
    values = {"S": losses.unvaccinated, "I": jnp.full_like(prevalence, lifetime), "V": losses.vaccinated}
    return values, jnp.sum(cells.mass * gains)
