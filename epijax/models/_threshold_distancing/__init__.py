"""Toxvaerd (2020), "Equilibrium Social Distancing".

SIR in which a susceptible chooses an exposure ε = 1 - x in [0, 1], at the linear cost cx:

    S' = -εβIS        I' = εβIS - γI

Infection is worth V_I = (π_I + γπ_R/ρ)/(ρ + γ), so it loses the flow h = π_S - ρV_I for ever. What a
susceptible stands to lose, D = V_S - V_I, obeys

    D' = ρD - h + cx + (1 - x)βID

and the best response is to distance fully where βID > c and not at all where βID < c.
"""

from epijax.models._threshold_distancing.model import ThresholdDistancing

__all__ = ["ThresholdDistancing"]
