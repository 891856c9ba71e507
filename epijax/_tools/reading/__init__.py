"""Reading time series from files."""

__all__: list[str] = []
