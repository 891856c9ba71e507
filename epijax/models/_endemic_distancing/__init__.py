"""Avery, Chen and McAdams (2022), "Steady-State Social Distancing and Vaccination".

SIRS with immunity of fixed length t_I, a constant vaccinated share V, and distancing x at the cost c(x):

    I' = βI(1 - x)S - γI        R' = γI(t) - γI(t - t_I)        S = 1 - V - I - R

The expected discounted costs of a susceptible, an infected and a newly recovered person obey

    C_S' = rC_S - min_x {c(x) + βI(1 - x)(C_I - C_S)}
    C_I' = rC_I - d + γ(C_I - C_R)        C_R(t) = exp(-r t_I) C_S(t + t_I)
"""

from epijax.models._endemic_distancing.model import EndemicDistancing

__all__ = ["EndemicDistancing"]
