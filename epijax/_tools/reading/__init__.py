"""Reading time series from files: bytes to cells, cells to dated records, records to a series."""

from epijax._tools.reading.series import read_series
from epijax._tools.reading.text import DataWarning

__all__ = ["DataWarning", "read_series"]
