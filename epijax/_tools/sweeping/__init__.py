"""Parameter sweeps."""

from epijax._tools.sweeping.draws import latin_hypercube, sobol
from epijax._tools.sweeping.plots import plot_sweep
from epijax._tools.sweeping.sweep import sweep

__all__ = ["latin_hypercube", "plot_sweep", "sobol", "sweep"]
