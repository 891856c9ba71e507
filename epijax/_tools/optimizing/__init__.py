"""Policy optimisation."""

__all__: list[str] = []
