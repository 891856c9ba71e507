"""Fitting models to data."""

__all__: list[str] = []
