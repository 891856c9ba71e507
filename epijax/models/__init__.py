"""The built-in models."""

from epijax.models._age_structured import AgeStructured
from epijax.models._distancing_sir import DistancingSIR
from epijax.models._endemic_distancing import EndemicDistancing
from epijax.models._sir import SEIR, SIR
from epijax.models._threshold_distancing import ThresholdDistancing
from epijax.models._vaccine_allocation import Groups, VaccineAllocation
from epijax.models._vaccine_market import VaccineMarket
from epijax.models._voluntary_vaccination import VoluntaryVaccination

__all__ = [
    "SEIR",
    "SIR",
    "AgeStructured",
    "DistancingSIR",
    "EndemicDistancing",
    "Groups",
    "ThresholdDistancing",
    "VaccineAllocation",
    "VaccineMarket",
    "VoluntaryVaccination",
]
