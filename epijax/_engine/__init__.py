"""Declared compartment models and their solvers. Nothing here belongs to one model."""
