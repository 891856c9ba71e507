"""A power cost of effort."""

__all__: list[str] = []
