"""The built-in models."""

from epijax.models._age_structured import *  # noqa: F403
from epijax.models._distancing_sir import DistancingSIR as DistancingSIR
from epijax.models._endemic_distancing import *  # noqa: F403
from epijax.models._sir import SEIR as SEIR
from epijax.models._sir import SIR as SIR
from epijax.models._threshold_distancing import *  # noqa: F403
from epijax.models._vaccine_allocation import *  # noqa: F403
from epijax.models._vaccine_market import *  # noqa: F403
from epijax.models._voluntary_vaccination import *  # noqa: F403
