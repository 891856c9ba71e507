"""Vellodi and Weiss print no numbers, so their claims are checked in words, at parameters chosen here.

Unless a figure says otherwise, types are independent and uniform, as in the paper, the supply is 0.25 and
the survival value index αb/c is 10.
"""

from epijax._reproduce.vellodi_weiss.claims import checks
from epijax._reproduce.vellodi_weiss.figures import plots

__all__ = ["CITATION", "checks", "plots"]

CITATION = (
    "Vellodi and Weiss (2021), Optimal Vaccine Policies: Spillovers and Incentives "
    "[the paper gives no parameters; here supply 0.25 and index 10 unless stated]"
)
