"""Chen: an incurable infection, an imperfect vaccine, and people who may also protect themselves.

Time is discrete. Each period a share δ die and are replaced. Someone who takes risks is infected with
probability βP, or β_v P once vaccinated, where P is prevalence; health is worth w a period. Protection is
perfect and costs c_s a period, the vaccine costs c_v once, and both costs differ between people.

In a steady state the unvaccinated would pay γ_n for protection, the vaccinated γ_v, and a risk-taker B for
the vaccine:

    γ_n = w (1 - δ)βP / (δ + (1 - δ)βP),    γ_v likewise with β_v,    B = (γ_n - γ_v) / δ.

A share λ_n take risks unvaccinated (c_s > γ_n, c_v > B), a share λ_v take them vaccinated
(c_s > γ_v + δc_v, c_v ≤ B), and P is an endemic steady state if and only if

    g(P) = λ_n (1 - δ)β / (δ + (1 - δ)βP) + λ_v (1 - δ)β_v / (δ + (1 - δ)β_v P) = 1.
"""

from epijax.models._voluntary_vaccination.model import VoluntaryVaccination

__all__ = ["VoluntaryVaccination"]
