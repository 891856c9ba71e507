"""Fitting models to data: what is observed, its likelihood, the best estimate and the posterior."""

from epijax._tools.fitting.estimate import fit
from epijax._tools.fitting.observations import Incidence, Prevalence
from epijax._tools.fitting.observer import Observer
from epijax._tools.fitting.result import Fit
from epijax._tools.fitting.sampling import sample
from epijax._tools.fitting.warning import FitWarning

__all__ = ["Fit", "FitWarning", "Incidence", "Observer", "Prevalence", "fit", "sample"]
