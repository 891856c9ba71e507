"""The perfect-foresight path.

Given the loss C_I - C_S that people expect from an infection at each time, the epidemic runs forward, with
the loss of immunity as a lag. Given the epidemic, the costs run backward, with the return to susceptibility
as a lead. An equilibrium is a fixed point of the two sweeps. The forward state is log(I/i0), which keeps its
accuracy between waves, and K, the recoveries so far, so that R(t) = K(t) - K(t - t_I).
"""

from collections import OrderedDict
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from epijax._core.solver import solver
from epijax._core.status import Status, first_failure
from epijax._engine.path import Appraisal, Path
from epijax._engine.times import times_are_valid
from epijax._numerics.delay import Marched, solve_with_lag, solve_with_lead
from epijax._numerics.fixed_point import find_fixed_point, implicit_fixed_point
from epijax._numerics.piecewise import NODES, interpolate, node_times, refine, running_integral
from epijax.models._endemic_distancing.people import People
from epijax.models._endemic_distancing.steady import describe, nash_point

if TYPE_CHECKING:
    from epijax.models._endemic_distancing.model import EndemicDistancing

_MOST_MESHES = 5
_KINKS = 3


class _Epidemic(NamedTuple):
    """The two sweeps, in time since the start. Values leave out the flow common to the unvaccinated."""

    people: People
    unvaccinated: Array
    first_prevalence: Array
    last_values: Array
    horizon: Array

    def edges(self, fractions: Array) -> Array:
        """The mesh, with an edge at each of the sharpest kinks that the lag and the lead leave."""
        lag = self.people.model.immunity
        kinks = jnp.stack([lag, 2 * lag, self.horizon - lag])
        kinks = jnp.where((kinks >= 0) & (kinks <= self.horizon), kinks, self.horizon)
        inner = jnp.sort(jnp.concatenate([self.horizon * fractions[1:-1], kinks]))
        return jnp.concatenate([jnp.zeros(1), inner, self.horizon[None]])

    def prevalence(self, log_growth: Array) -> Array:
        # With no infection at all the growth has no limit, and must not overflow.
        return self.first_prevalence * jnp.exp(jnp.minimum(log_growth, jnp.log(jnp.finfo(float).max) - 20))

    def forward(self, edges: Array, losses: Array) -> Marched:
        model = self.people.model

        def field(state: Array, lagged: Array, loss: Array) -> Array:
            infected = self.prevalence(state[0])
            susceptible = self.unvaccinated - infected - (state[1] - lagged[1])
            x = self.people.distancing(model.beta * infected * loss)
            return jnp.stack([model.beta * (1 - x) * susceptible - model.gamma, model.gamma * infected])

        return solve_with_lag(field, jnp.zeros(2), edges, model.immunity, losses)

    def backward(self, edges: Array, forces: Array, plan: Array | None = None) -> Marched:
        """C_S and C_I of someone who keeps to `plan`, or who does the best they can if there is none."""
        model = self.people.model
        waning = jnp.exp(-model.discount * model.immunity)

        def field(values: Array, later: Array, given: tuple[Array, Array | None]) -> Array:
            (susceptible, infected), (force, planned) = values, given
            gain = force * (infected - susceptible)
            x = self.people.distancing(gain) if planned is None else planned
            illness = model.harm + model.gamma * (waning * later[0] - infected)
            return model.discount * values - jnp.stack([self.people.extra_cost(x) + (1 - x) * gain, illness])

        return solve_with_lead(field, self.last_values, edges, model.immunity, (forces, plan))

    def sweep(self, edges: Array, losses: Array) -> tuple[Array, tuple[Marched, Marched]]:
        states = self.forward(edges, losses)
        values = self.backward(edges, self.people.model.beta * self.prevalence(states.values[..., 0]))
        return values.values[..., 1] - values.values[..., 0], (states, values)

    def report(self, edges: Array, states: Array, losses: Array, t: Array) -> dict[str, Array]:
        model = self.people.model
        log_growth, recovered = interpolate(edges, states, t).T
        then = t - model.immunity
        waned = interpolate(edges, states[..., 1], jnp.where(then >= 0, then, 0))
        infected = self.prevalence(log_growth)
        return {
            "S": self.unvaccinated - infected - (recovered - waned),
            "I": infected,
            "R": recovered - waned,
            "x": jax.vmap(self.people.distancing)(model.beta * infected * interpolate(edges, losses, t)),
            "recovered": recovered,
            "waned": waned,
        }


class _Solution(NamedTuple):
    fractions: Array
    losses: Array
    errors: Array
    converged: Array
    meshes: Array


@solver
def equilibrium(
    model: "EndemicDistancing", ts: Array, lookahead: Array | None, tolerance: Array, intervals: int
) -> Path:
    people, elapsed = People(model), ts - ts[0]
    prevalence, x = nash_point(people)
    dearest_dose = people.willingness_to_pay(people.extra_values(model.beta * prevalence, x)[0])
    # Without a first case the disease never arrives, whatever its steady state.
    prevalence, x = (
        jnp.where(model.i0 > 0, prevalence, 0),
        jnp.where(model.i0 > 0, x, model.minimum_distancing),
    )
    end = describe(people, prevalence, x, dearest_dose)
    if lookahead is None:
        lookahead = _default_lookahead(model, end.coverage)
    epidemic = _Epidemic(
        people,
        unvaccinated=1 - end.coverage,
        first_prevalence=jnp.where(model.i0 <= 1 - end.coverage, model.i0, 1 - end.coverage),
        last_values=jnp.stack(people.extra_values(model.beta * prevalence, x)),
        horizon=elapsed[-1] + lookahead,
    )

    found = _solve(*lax.stop_gradient((epidemic, elapsed[-1], tolerance)), intervals)
    edges = epidemic.edges(found.fractions)
    losses = implicit_fixed_point(lambda losses: epidemic.sweep(edges, losses)[0], found.losses)
    states = epidemic.forward(edges, losses).values

    # One call serves both the times asked for and the nodes, where the cost is integrated.
    nodes = node_times(edges)
    series = epidemic.report(edges, states, losses, jnp.concatenate([elapsed, nodes.ravel()]))
    at_ts = {name: values[: len(ts)] for name, values in series.items()}
    at_nodes = {name: values[len(ts) :].reshape(nodes.shape) for name, values in series.items()}
    extra = model.harm * at_nodes["I"] + at_nodes["S"] * jnp.vectorize(people.true_extra_cost)(at_nodes["x"])
    steady_extra = model.harm * prevalence + end.susceptible * people.true_extra_cost(x)
    transient = running_integral(edges, jnp.exp(-model.discount * nodes) * (extra - steady_extra))[-1, -1]

    infections = at_ts["I"] - epidemic.first_prevalence + at_ts["recovered"]
    return Path(
        ts=ts,
        cost=end.social_cost + transient,
        _states=OrderedDict(S=at_ts["S"], I=at_ts["I"], R=at_ts["R"], V=jnp.full_like(ts, end.coverage)),
        _actions=OrderedDict(x=at_ts["x"]),
        _flows=OrderedDict(
            {("S", "I"): infections, ("I", "R"): at_ts["recovered"], ("R", "S"): at_ts["waned"]}
        ),
        _appraisal=_Appraisal(epidemic, edges, states, losses, elapsed),
        _code=first_failure(
            (times_are_valid(ts), Status.INVALID_TIMES),
            ((lookahead >= 0) & (tolerance > 0), Status.INVALID_PARAMETERS),
            (end.ok, end._code),
            (found.converged, Status.NOT_CONVERGED),
            (found.errors.max() <= tolerance, Status.INACCURATE),
        ),
    )


def _default_lookahead(model: "EndemicDistancing", coverage: Array) -> Array:
    """Long enough for people to stop caring, or else for the epidemic to settle, which is slow near R = 1."""
    growth = model.beta * (1 - model.minimum_distancing) * (1 - coverage) - model.gamma
    settling = 30 / jnp.clip(abs(growth), 0.05 * model.gamma, 0.3 * model.gamma)
    return jnp.minimum(14 / model.discount, settling + 5 * model.immunity)


def _solve(epidemic: _Epidemic, reported: Array, tolerance: Array, intervals: int) -> _Solution:
    """Find the fixed point, move the mesh to where the errors are, and repeat until they are small."""
    model = epidemic.people.model
    unit = jnp.where(model.harm > 0, model.harm, 1) / (model.gamma + model.discount)

    def unfinished(last: _Solution) -> Array:
        rough = jnp.isfinite(last.errors.max()) & (last.errors.max() > tolerance / 30)
        return (last.meshes == 0) | (rough & (last.meshes < _MOST_MESHES))

    def improve(last: _Solution) -> _Solution:
        old = epidemic.edges(last.fractions)
        fractions = refine(old, last.errors, intervals - _KINKS) / epidemic.horizon
        fractions = jnp.where(last.meshes == 0, last.fractions, fractions)
        edges = epidemic.edges(fractions)
        guess = interpolate(old, last.losses, node_times(edges))
        losses, (states, values), converged = find_fixed_point(lambda x: epidemic.sweep(edges, x), guess)
        errors = jnp.maximum(states.errors, values.errors / unit).max(axis=1)
        # What happens after the last reported time matters only as far as people care about it.
        errors *= jnp.exp(-model.discount * jnp.maximum(edges[:-1] - reported, 0))
        return _Solution(fractions, losses, errors, converged, last.meshes + 1)

    steady_loss = jnp.full((intervals, NODES), epidemic.last_values[1] - epidemic.last_values[0])
    even = jnp.linspace(0, 1, intervals - _KINKS + 1)
    return lax.while_loop(
        unfinished, improve, _Solution(even, steady_loss, jnp.zeros(intervals), jnp.bool(False), jnp.int32(0))
    )


class _Appraisal(Appraisal):
    epidemic: _Epidemic
    edges: Array
    states: Array
    losses: Array
    elapsed: Array

    @eqx.filter_jit
    def values(self) -> dict[str, Array]:
        epidemic, people = self.epidemic, self.epidemic.people
        model = people.model
        values = epidemic.backward(self.edges, model.beta * epidemic.prevalence(self.states[..., 0])).values
        susceptible, infected = interpolate(self.edges, values, self.elapsed).T
        then = self.elapsed + model.immunity
        later = interpolate(
            self.edges, values[..., 0], jnp.where(then <= epidemic.horizon, then, epidemic.horizon)
        )
        extra = {"S": susceptible, "I": infected, "R": jnp.exp(-model.discount * model.immunity) * later}
        common = people.common_flow / model.discount
        return {name: value + common for name, value in extra.items()} | {"V": jnp.zeros_like(self.elapsed)}

    @eqx.filter_jit
    def regret(self) -> Array:
        epidemic = self.epidemic
        # Halving every cell makes this a solve of its own, not the last sweep over again.
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        edges = jnp.append(jnp.stack([self.edges[:-1], middles], axis=1), self.edges[-1])
        series = epidemic.report(self.edges, self.states, self.losses, node_times(edges).ravel())
        forces, plan = (
            (epidemic.people.model.beta * series["I"]).reshape(-1, NODES),
            series["x"].reshape(-1, NODES),
        )
        gains = epidemic.backward(edges, forces, plan).values - epidemic.backward(edges, forces).values
        return series["S"][0] * gains[0, 0, 0] + series["I"][0] * gains[0, 0, 1]
