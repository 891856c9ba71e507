"""Models declared as a user would, which between them use every feature of the declaration."""

import jax
import jax.numpy as jnp

import epijax as ej


class Distancing(ej.CompartmentModel):
    beta: float = 0.3
    gamma: float = 0.1
    harm: float = 5.0
    discount: float = 1e-4

    compartments = ("S", "I", "R")
    actions = {"x": ej.Action(by="S", bounds=(0.0, 1.0), baseline=0.0)}

    def initial(self):
        return {"S": 1 - 1e-4, "I": 1e-4}

    def rates(self, t, state, own, crowd):
        return {("S", "I"): self.beta * (1 - own.x) * state.I, ("I", "R"): self.gamma}

    def costs(self, t, state, own, crowd):
        return {"S": own.x**2 / 2, "I": self.harm}

    def terminal_costs(self, state):
        return {"I": self.harm / (self.gamma + self.discount)}


class Unaware(ej.CompartmentModel):
    """The susceptible and the latent share one activity with log utility; a vaccine arrives on a date."""

    beta: float = 0.5
    sigma: float = 0.25
    gamma: float = 0.15
    harm: float = 8.0
    arrival: float = 60.0
    mortality: float = 1e-3
    discount: float = 1e-3

    compartments = ("S", "E", "I", "R", "V")
    actions = {
        "activity": ej.Action(by=("S", "E"), bounds=(0.0, 1.0), baseline=1.0),
        "jab": ej.Action(by="S", bounds=(0.0, 0.02)),
    }

    def initial(self):
        return {"S": 0.999, "I": 0.001}

    def rates(self, t, state, own, crowd):
        infectious = 0.5 * crowd.activity * state.E + state.I
        return {
            ("S", "E"): self.beta * own.activity * infectious,
            ("S", "V"): jnp.where(t > self.arrival, own.jab, 0.0),
            ("E", "I"): self.sigma,
            ("I", "R"): self.gamma,
            ("I", None): self.mortality,
        }

    def costs(self, t, state, own, crowd):
        restraint = own.activity - 1 - jnp.log(own.activity)
        return {"S": restraint + 200 * own.jab**2, "E": restraint, "I": self.harm}


class Endemic(ej.CompartmentModel):
    """Births balance deaths, immunity wanes, and transmission may follow the seasons."""

    beta: float = 0.4
    gamma: float = 0.1
    waning: float = 0.01
    turnover: float = 1e-4
    harm: float = 2.0
    seasonality: float = 0.0
    discount: float = 1e-3

    compartments = ("S", "I", "R")
    actions = {"x": ej.Action(by="S", bounds=(0.0, 1.0))}

    def initial(self):
        return {"S": 0.99, "I": 0.01}

    def rates(self, t, state, own, crowd):
        beta = self.beta * (1 + self.seasonality * jnp.cos(2 * jnp.pi * t / 365))
        moves = {("S", "I"): beta * (1 - own.x) * state.I, ("I", "R"): self.gamma, ("R", "S"): self.waning}
        return moves | {(name, None): self.turnover for name in self.compartments}

    def births(self, t, state):
        return {"S": self.turnover * (state.S + state.I + state.R)}

    def costs(self, t, state, own, crowd):
        return {"S": own.x**3 / 3, "I": self.harm}


class Hospital(ej.CompartmentModel):
    """The death rate rises by `surge` for each unit of `overload`, a function of the cases beyond `beds`."""

    beds: float = 0.1
    surge: float = 0.2
    overload: object = lambda excess: 1e-3 * jax.nn.softplus(excess / 1e-3)
    discount: float = 1e-4

    compartments = ("S", "I", "R", "D")
    actions = {"x": ej.Action(by="S", bounds=(0.0, 1.0))}

    def initial(self):
        return {"S": 1 - 1e-4, "I": 1e-4}

    def mortality(self, state):
        return 1e-3 + self.surge * self.overload(state.I - self.beds)

    def rates(self, t, state, own, crowd):
        return {("S", "I"): 0.3 * (1 - own.x) * state.I, ("I", "R"): 0.1, ("I", "D"): self.mortality(state)}

    def costs(self, t, state, own, crowd):
        return {"S": own.x**2 / 2, "I": 1 + 1000 * self.mortality(state)}
