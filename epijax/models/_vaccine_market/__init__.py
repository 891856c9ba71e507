"""Goodkin-Gold, Kremer, Snyder and Williams: the market for a vaccine against an endemic disease.

Births and deaths occur at the rate μ, recovery at the rate α, and a share q of newborns buy a vaccine of
efficacy θ. In the steady state a susceptible is infected at some time in life with probability

    Φ(q) = max(0, 1 - 1 / (R0 (1 - θq))),

so someone whom an infection harms by H will pay θHΦ(q). Each sale lowers what the next buyer will pay: the
demand curve slopes down even if everyone is alike, and firms that can hold back supply gain by doing so.
"""

from epijax.models._vaccine_market.model import VaccineMarket

__all__ = ["VaccineMarket"]
