"""Parameter sweeps."""

__all__: list[str] = []
