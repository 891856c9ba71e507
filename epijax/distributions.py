"""Distributions of types."""
