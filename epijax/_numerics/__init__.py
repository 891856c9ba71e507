"""Numerical methods, each written once. Nothing here knows of epidemics."""
