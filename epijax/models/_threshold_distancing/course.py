"""The four phases that every rule passes through, any of which may take no time.

Prevalence rises freely, falls under full distancing, is held by partial distancing, and falls freely. While
it is held, I = c/(βD). On the paper's plateau D stands still; with foresight D' grows at the rate ρ.

A susceptible's outlook is written as the constant flow G = h - ρD that they would pay to be safe for ever.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epijax.models._threshold_distancing.wave import Wave


class Setting(NamedTuple):
    """The parameters that behaviour depends on. `harm` is h."""

    beta: Array
    gamma: Array
    discount: Array
    cost: Array
    harm: Array
    i0: Array

    def wave(self, susceptible: Array, infected: Array) -> Wave:
        return Wave.of(self.beta, self.gamma, self.discount, susceptible, infected)

    def annuity(self, t: Array) -> Array:
        return -jnp.expm1(-self.discount * t) / self.discount

    def stake_growth(self, log_drift: Array, t: Array) -> Array:
        """D(t)/D(0) - 1 while people distance, where `log_drift` is the logarithm of D'/D at the start."""
        return jnp.exp(log_drift + self.discount * t) * self.annuity(t)


class State(NamedTuple):
    susceptible: Array
    infected: Array
    recovered: Array
    exposure: Array


class Hold(NamedTuple):
    """The phase of partial distancing, from its first state."""

    setting: Setting
    susceptible: Array
    infected: Array
    log_drift: Array

    def drift(self, t: Array) -> Array:
        """D'/D, the rate at which prevalence falls."""
        growth = self.setting.stake_growth(self.log_drift, t)
        return jnp.exp(self.log_drift + self.setting.discount * t) / (1 + growth)

    def at(self, t: Array) -> tuple[Array, Array, Array]:
        """S, I and the recoveries since the phase began."""
        setting = self.setting
        growth, annuity = setting.stake_growth(self.log_drift, t), setting.annuity(t)
        # ∫dt/(1 + growth) is -log(1 - rate annuity)/rate, and the rate passes through zero where h = c.
        rate = setting.discount - jnp.exp(self.log_drift)
        near = abs(rate * annuity) < 1e-3
        series = annuity * jnp.polyval(1 / jnp.arange(5.0, 0, -1), rate * annuity)
        closed = (setting.discount * t - jnp.log1p(growth)) / jnp.where(near, 1, rate)
        recovered = setting.gamma * self.infected * jnp.where(near, series, closed)
        infected = self.infected / (1 + growth)
        return self.susceptible + (self.infected - infected) - recovered, infected, recovered


class Plan(NamedTuple):
    """What a rule decides: u at the end of the free rise, the two durations, and how the hold begins."""

    threshold: Array
    rise: Array
    full: Array
    held: Array
    log_drift: Array


class Course(NamedTuple):
    setting: Setting
    plan: Plan
    first: Wave
    hold: Hold
    last: Wave
    start: Array

    @classmethod
    def of(cls, setting: Setting, first: Wave, plan: Plan) -> "Course":
        susceptible, infected = first.after(plan.rise)
        hold = Hold(setting, susceptible, infected * jnp.exp(-setting.gamma * plan.full), plan.log_drift)
        return cls(
            setting, plan, first, hold, setting.wave(*hold.at(plan.held)[:2]), first.time_to(plan.rise)
        )

    @property
    def easing(self) -> Array:
        return self.start + self.plan.full

    @property
    def end(self) -> Array:
        return self.easing + self.plan.held

    def at(self, t: Array, phase_time: Array | None = None) -> State:
        """The state at the times `t`, in the phase that holds at `phase_time`: by default just after `t`."""
        setting, when = self.setting, t if phase_time is None else phase_time
        rising, over = when < self.start, when >= self.end
        shut, holding = ~rising & (when < self.easing), ~over & (when >= self.easing)

        entry_susceptible, entry_infected = self.first.after(self.plan.rise)
        entry_recovered = setting.gamma * self.plan.rise
        decay = -setting.gamma * jnp.where(shut, t - self.start, 0)
        full = (entry_susceptible, entry_infected * jnp.exp(decay), -entry_infected * jnp.expm1(decay))
        since_easing = jnp.where(holding, t - self.easing, 0)
        held = self.hold.at(since_easing)
        waves = jax.tree.map(lambda *pair: jnp.stack(pair), self.first, self.last)
        free = jax.vmap(Wave.at)(
            waves, jnp.stack([jnp.where(rising, t, 0), jnp.where(over, t - self.end, 0)])
        )
        susceptible, infected, recovered = (
            jnp.where(rising, first, jnp.where(shut, in_full, jnp.where(holding, in_hold, last)))
            for (first, last), in_full, in_hold in zip(free, full, held, strict=True)
        )
        recovered += (
            jnp.where(rising, 0, entry_recovered)
            + jnp.where(holding | over, entry_infected - self.hold.infected, 0)
            + jnp.where(over, self.hold.at(self.plan.held)[2], 0)
        )
        needed = (setting.gamma - self.hold.drift(since_easing)) / jnp.where(
            holding, setting.beta * held[0], 1
        )
        return State(susceptible, infected, recovered, jnp.where(holding, needed, ~shut))

    def outlook(self) -> Array:
        """G at time zero."""
        return self._before_entry(self.first, self.plan.rise, self.start)

    def outlook_at_entry(self) -> Array:
        """G when distancing starts."""
        return self._while_distancing(self.plan.full + self.plan.held)

    def outlook_at(self, t: Array) -> Array:
        """G at one time."""
        now, rising = self.at(t), t < self.start
        ahead = self.setting.wave(now.susceptible, now.infected)
        to_entry = jnp.where(rising, self.plan.rise - now.recovered / self.setting.gamma, 0)
        free = self._before_entry(ahead, to_entry, jnp.where(rising, self.start - t, 0))
        distancing = self._while_distancing(jnp.where(rising | (t >= self.end), 0, self.end - t))
        return jnp.where(
            rising, free, jnp.where(t < self.end, distancing, self.setting.harm * ahead.risk_to())
        )

    def _before_entry(self, wave: Wave, u: Array, wait: Array) -> Array:
        setting = self.setting
        later = self.outlook_at_entry()
        return setting.harm * wave.risk_to(u) + jnp.exp(-setting.discount * wait - setting.beta * u) * later

    def _while_distancing(self, left: Array) -> Array:
        """G with the time `left` to go until distancing ends."""
        setting, in_hold = self.setting, left < self.plan.held
        held, full = jnp.where(in_hold, left, self.plan.held), jnp.where(in_hold, 0, left - self.plan.held)

        def shut_in(duration: Array, later: Array) -> Array:
            return later + (setting.cost - later) * setting.discount * setting.annuity(duration)

        afterwards = setting.harm * self.last.risk_to()
        # On a plateau S falls in a straight line to γ/β, and SG obeys a linear equation.
        flow, annuity = setting.gamma * self.hold.infected, setting.annuity(held)
        paid = flow * (setting.harm * annuity + setting.cost * (held - annuity))
        kept = jnp.where(self.last.susceptible > 0, self.last.susceptible, 1)
        on_plateau = (paid + jnp.exp(-setting.discount * held) * kept * afterwards) / (kept + flow * held)
        # With foresight people are indifferent throughout, and so fare as if they distanced fully.
        return shut_in(full, jnp.where(jnp.isinf(self.plan.log_drift), on_plateau, shut_in(held, afterwards)))
